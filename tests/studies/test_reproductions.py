"""Each paper's quick reproduction finds what the paper found, and its command keeps the results."""

import numpy as np
import pandas as pd
import pytest

from hetgen import HetgenWarning, models
from hetgen.cli.app import main
from hetgen.models.reproductions import equal_variances, piemontese
from tests import cases
from tests.results.made_up import made_up_fit

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")

HERE = {"cores": 1, "progress": False}


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    """Blasco's folder, as the command leaves it."""
    out = tmp_path_factory.mktemp("blasco")
    assert main(["reproduce", "blasco", "--cores", "1", "--out", str(out)]) == 0
    return out


def test_blascos_identities_hold_and_the_printed_augmentation_fails(kept):
    result = models.blasco.reproduce(folder=kept / "replicates", **HERE)
    table = result.results["identities"].set_index(["identity", "method", "parameter"]).sort_index()

    def errors(identity, first, second):
        a, b = table.loc[identity, first], table.loc[identity, second]
        return (a["value"] - b["value"]).abs() / np.hypot(a["mcse"].fillna(0), b["mcse"])

    assert errors("least squares", "least squares", "posterior mean").max() < 4
    assert errors("BLUP", "BLUP", "posterior mean").max() < 4
    assert errors("REML", "posterior mean, integrated", "posterior mean").max() < 4
    assert errors("augmentation", "observed records", "augmented").max() < 4
    assert errors("augmentation", "observed records", "augmented as printed").max() > 10
    modes = [table.loc["REML", name]["value"] for name in ("REML", "posterior mode")]
    pd.testing.assert_series_equal(*modes, rtol=1e-4)
    assert (kept / "tables.md").read_text("utf-8") == f"{result}\n"


def test_the_command_keeps_earlier_results_and_refuses_another_seed(kept, capsys):
    arguments = ["reproduce", "blasco", "--cores", "1", "--out", str(kept)]
    assert main(arguments) == 1
    assert "already exists" in capsys.readouterr().err
    assert main([*arguments, "--overwrite", "--seed", "2"]) == 1
    assert "another study" in capsys.readouterr().err
    assert main([*arguments, "--overwrite"]) == 0
    assert "| REML " in capsys.readouterr().out
    assert main(["reproduce", "blasko"]) == 2


def test_the_first_plug_in_is_the_fits_own_and_the_others_are_lower_variances():
    fit = made_up_fit(cases.model("inverse_gamma_t", family="gaussian"), scatter=0.3)
    found, _ = equal_variances.dics(fit)
    assert found["variances"] == pytest.approx(fit.dic().dic)
    assert found["deviance"] == pytest.approx(fit.dic().mean_deviance)
    averages = [x(np.array([[1.0, 4.0]])) for x in equal_variances.PLUG_INS.values()]
    assert averages == pytest.approx([2.5, 2, 1.6])


@pytest.mark.slow
def test_the_t_undoes_preferential_treatment_and_the_clustered_t_does_not():
    found = models.stranden_gianola.reproduce(**HERE).results["replicates"]
    assert (found["t-1", "σ²u"] < found["G", "σ²u"]).all()
    assert (found["t-1", "σ²u"] < found["t-H", "σ²u"]).all()
    assert (found["t-1", "MSE"] < found["G", "MSE"]).all()
    assert (found["G four herds", "bias"] < found["G", "bias"]).all()


@pytest.mark.slow
def test_the_reparameterisation_helps_at_a_low_heritability():
    results = models.gorjanc.reproduce(**HERE).results
    burn_in, error = results["burn_in"].loc[0.01], results["error"].loc[0.01]
    assert burn_in["mean"]["conventional"] > 3 * burn_in["mean"]["reparameterised"]
    assert error["mcse"]["conventional"] > 2 * error["mcse"]["reparameterised"]
    assert np.ptp(error["estimate"]) < 4 * np.hypot(*error["error"]) / np.sqrt(5)


@pytest.mark.slow
def test_the_selection_finds_the_large_factors_and_mcmc_is_near_reml():
    # Table Va itself gives its least variable class a heritability of 1.09.
    with pytest.warns(HetgenWarning, match="heritability above 1"):
        result = models.san_cristobal.reproduce(**HERE)
    tests = result.results["tests"]
    assert {"classifier", "condition", "year"} <= set(tests["term"][tests["chosen"]])
    reml = result.results["reml"].query("model == 'both models'").set_index("name")
    mcmc = result.results["mcmc"].set_index("parameter").filter(like="log_var", axis=0)
    assert ((mcmc["estimate"] - reml["estimate"][mcmc.index]).abs() < 0.5 * mcmc["sd"]).all()
    assert "SIMULATED STAND-IN" in result.description


@pytest.mark.slow
def test_dic_finds_unequal_variances_and_the_stand_in_recovers_the_paper(tmp_path):
    name = "kizilkaya_tempelman"
    assert main(["reproduce", name, "--cores", "1", "--out", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("figure*.png"))) == 2
    result = models.kizilkaya_tempelman.reproduce(folder=tmp_path / "replicates", **HERE)
    gains = result.results["populations"].groupby("population")["dic_gain"]
    assert gains.min()["I"] > gains.max()["II"] > 7
    found = result.results["stand_ins"].set_index("name")
    for parameter, ((printed, _), _) in (piemontese.TABLE_2 | piemontese.TABLE_3).items():
        assert abs(found["estimate"][parameter] - printed) < 4 * found["sd"][parameter] + 0.005
    assert "SIMULATED STAND-IN" in result.description
