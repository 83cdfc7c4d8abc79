import h5py
import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen.results.saving import netcdf
from tests import cases
from tests.engines.reml.gaussian import gaussian
from tests.results.saving.test_files import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")

KNOWN = {"var_additive": 1.0, "var_residual": 2.0}
FACTORS = {"residual_variance": "~ inverse_gamma(herd) + (1|sex)"}
RESULTS = {
    "two_traits": lambda: (x := gaussian("two_traits"), x.reml()),
    "no_fixed": lambda: (x := gaussian("no_fixed"), x.reml()),
    "maternal": lambda: (x := gaussian("maternal"), x.reml()),
    "factors": lambda: (x := gaussian("weights", **FACTORS), x.reml()),
    "unconverged": lambda: (x := gaussian("weights"), x.reml(max_iterations=1)),
    "robust": lambda: (x := cases.model("flat", family="student"), x.blup({**KNOWN, "nu": 5})),
    "pcg": lambda: (x := cases.model("flat"), x.blup(KNOWN, method="pcg")),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_loaded_result_answers_as_the_one_that_was_saved(name, tmp_path):
    model, fit = RESULTS[name]()
    fit.save(tmp_path / "fit.nc")
    loaded = hg.load(tmp_path / "fit.nc")
    assert type(loaded) is type(fit)
    assert repr(loaded) == repr(fit)
    assert_same(fit.design, loaded.design)
    calls = ["summary", "genetic_parameters", "fixed_covariance"]
    calls += ["breeding_values", "heritability"] * bool(fit.design.genetic)
    calls += ["variance_covariance", "variance_factors"] * isinstance(fit, hg.RemlFit)
    for call in calls:
        ours, theirs = getattr(fit, call)(), getattr(loaded, call)()
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
        assert ours.attrs == theirs.attrs
    new = cases.population()[0].head()
    with pytest.raises(hg.InputError, match="model=model"):
        loaded.predict(new)
    found = hg.load(tmp_path / "fit.nc", model=model).predict(new)
    pd.testing.assert_frame_equal(found, fit.predict(new))


def test_loaded_results_are_tested_against_each_other(tmp_path):
    models = [gaussian("weights"), gaussian("weights", residual_variance="~ sex")]
    fits = [x.reml() for x in models]
    for i, fit in enumerate(fits):
        fit.save(tmp_path / f"{i}.nc")
    loaded = [hg.load(tmp_path / f"{i}.nc") for i in range(2)]
    assert hg.likelihood_ratio_test(*loaded).p_value == hg.likelihood_ratio_test(*fits).p_value
    assert (loaded[1].aic, loaded[1].bic) == (fits[1].aic, fits[1].bic)
    again = hg.load(tmp_path / "1.nc", model=models[1])
    pd.testing.assert_frame_equal(again.wald_tests(), fits[1].wald_tests())
    with pytest.raises(hg.InputError, match="not a fit of this model"):
        hg.load(tmp_path / "0.nc", model=models[1])
    with pytest.raises(hg.InputError, match="already exists"):
        fits[0].save(tmp_path / "0.nc")


def test_a_term_with_a_slash_in_its_name_is_saved(tmp_path):
    records = cases.population()[0].rename(columns={"herd": "herd/é"})
    fit = hg.Model("y ~ x + (1 + x|`herd/é`)", records).reml()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(hg.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_an_array_of_the_wrong_shape_is_refused_whatever_its_checksum(tmp_path):
    path = tmp_path / "fit.nc"
    gaussian("weights").reml().save(path)
    original = path.read_bytes()
    with h5py.File(path) as file:
        names = [name for name, x in file["estimates"].items() if "crc32" in x.attrs]
    assert len(names) > 10
    for name in names:
        path.write_bytes(original)
        with h5py.File(path, "r+") as file:
            shorter = np.array(file["estimates"][name][..., :-1])
            del file["estimates"][name]
            file["estimates"][name] = shorter
            file["estimates"][name].attrs["crc32"] = netcdf.checksum(shorter)
        with pytest.raises(hg.InputError, match="damaged"):
            hg.load(path)
