"""The further tables, and the commands blup and predict."""

import pandas as pd
import pytest

import hetgen as hg
from hetgen.cli.app import main
from tests import cases

FORMULA = "y ~ sex + x + additive(id)"
MODEL = ["records.csv", "--pedigree", "pedigree.csv", "--formula", FORMULA]
KNOWN = ["--variance", "var_additive=1", "--variance", "var_residual=2"]


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    records, pedigree = cases.population()
    records.to_csv("records.csv", index=False)
    pedigree.to_frame().to_csv("pedigree.csv", index=False)
    return hg.Model(FORMULA, records, pedigree)


def assert_written(path, table):
    written = pd.read_csv(path)[table.columns]
    assert written.to_numpy(float) == pytest.approx(table.to_numpy(float), rel=1e-5, nan_ok=True)


def test_reml_writes_what_the_calls_give_and_predict_uses_it(model, tmp_path, capsys):
    flags = ["--derive", "ratio = var_residual / var_additive", "--means", "sex"]
    flags += ["--at", "x=0.5,1", "--at", "sex=F", "--index", "y=2", "--top", "3"]
    assert main(["reml", *MODEL, "--out", "out", *flags]) == 0
    fit, at = model.reml(), {"x": [0.5, 1], "sex": "F"}
    expected = {
        "genetic_parameters": fit.genetic_parameters(),
        "wald_tests": fit.wald_tests(),
        "derived": fit.derive(ratio=lambda p: p["var_residual"] / p["var_additive"]),
        "marginal_means": fit.marginal_means("sex"),
        "contrasts": fit.contrasts("sex"),
        "genetic_parameters_at": fit.genetic_parameters(at),
        "breeding_values_at": fit.breeding_values(at),
        "selection_index": fit.selection_index({"y": 2}, at=at, top=3),
    }
    for name, table in expected.items():
        assert_written(f"out/{name}.csv", table)
    assert "No interval is adjusted" in capsys.readouterr().out
    assert "Tests of the fixed" in (tmp_path / "out/report.html").read_text(encoding="utf-8")

    new = cases.population()[0][["id", "sex", "x"]].head().assign(sd=7)
    new.to_csv("new.csv", index=False)
    command = ["predict", *MODEL, "--missing", "y=-99", "--fit", "out", "--new", "new.csv"]
    assert main([*command, "--out", "p.csv", "--prob", "0.8"]) == 0
    assert_written("p.csv", fit.predict(new, prob=0.8).assign(sd_given=7, x=new["x"]))
    assert main([*command, "--out", "p.csv"]) == main([*command, "--weights", "w"]) == 1
    assert "not a fit of this model" in capsys.readouterr().err

    assert main(["blup", *MODEL, "--variances", "out", "--out", "again"]) == 0
    assert_written("again/breeding_values.csv", fit.breeding_values())
    assert main(["blup", *MODEL, "--variances", "out", "--out", "out", "--overwrite"]) == 1
    assert "results of hetgen reml" in capsys.readouterr().err
    assert main(["reml", *MODEL, "--out", "out", "--overwrite"]) == 0
    assert not (tmp_path / "out/derived.csv").exists()


def test_blup_says_when_its_reliabilities_are_approximate(model, capsys):
    assert main(["blup", *MODEL, *KNOWN, "--method", "pcg", "--out", "out"]) == 0
    assert "approximate" in capsys.readouterr().out
    fit = model.blup({"var_additive": 1, "var_residual": 2}, method="pcg")
    assert_written("out/breeding_values.csv", fit.breeding_values())


def test_a_given_correlation_replaces_the_covariance_of_a_summary():
    model = [*MODEL[:-1], "y ~ x + (1 + x|herd)"]
    rows = {"var_herd": 1, "var_herd_x": 4, "cov_herd_herd_x": 0.2, "var_residual": 2, "b[old]": 1}
    pd.Series(rows, name="estimate").rename_axis("parameter").to_csv("known.csv")
    flags = ["--variances", "known.csv", "--variance", "corr_herd_herd_x=0.5", "--out", "out"]
    assert main(["blup", *model, *flags]) == 0
    assert hg.load("out/fit.nc").summary().loc["cov_herd_herd_x", "estimate"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--derive", "r=var_animal/2"], "The choices are var_additive, var_residual"),
        (["--derive", "r=open(1)"], "Cannot read"),
        (["--derive", "var_additive"], "NAME=VALUE"),
        (["--means", "diet"], "diet"),
        (["--at", "x=high"], "write numbers"),
        (["--at", "sex=Q"], "Q"),
        (["--index", "milk=1"], "no trait or effect 'milk'"),
        (["--index", "y=much"], "not a number"),
        (["--index", "y=1", "--top", "0"], "--top must be"),
        (["--top", "3"], "Give --index"),
    ],
)
def test_a_mistake_is_refused_before_sampling(flags, message, capsys, monkeypatch):
    monkeypatch.setattr(hg.Model, "fit", lambda *_, **__: pytest.fail("sampling began"))
    assert main(["fit", *MODEL, "--out", "out", *flags]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "needs a value for var_additive"),
        (["--variance", "var_aditive=1"], "The choices are var_additive, var_residual"),
        (["--variances", "records.csv"], "is no summary"),
        ([*KNOWN, "--method", "pcg", "--max-iterations", "1"], "did not converge"),
    ],
)
def test_blup_writes_nothing_without_its_variances_or_a_solution(flags, message, capsys, tmp_path):
    assert main(["blup", *MODEL, "--out", "out", *flags]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
