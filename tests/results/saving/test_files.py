import errno
import io
import json
import os
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import hetgen as hg
from hetgen.design.coordinates import to_user
from hetgen.design.draws import Draws
from hetgen.design.types import StatedRecords
from hetgen.results.saving import netcdf, stored_design
from hetgen.results.saving.format_1 import with_stated_records
from tests import cases
from tests.results.made_up import made_up_fit, with_moments

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")


def assert_same(a, b):
    assert type(a) is type(b) or isinstance(a, int | float)
    if is_dataclass(a):
        for field in (x for x in fields(a) if x.name != "written"):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, dict):
        assert a.keys() == b.keys()
        assert_same(tuple(a.values()), tuple(b[key] for key in a))
    elif isinstance(a, tuple):
        for ours, theirs in zip(a, b, strict=True):
            assert_same(ours, theirs)
    elif sparse.issparse(a):
        assert_same(a.toarray(), b.toarray())
    elif isinstance(a, np.ndarray) and a.dtype == float:
        np.testing.assert_allclose(a, b, rtol=1e-14, strict=True)
    else:
        np.testing.assert_array_equal(a, b, strict=isinstance(a, np.ndarray))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    made_up_fit(cases.model("student"), length=5).save(path)
    return path.read_bytes()


@pytest.fixture
def path(original, tmp_path):
    (tmp_path / "fit.nc").write_bytes(original)
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("name", cases.CASES)
def test_every_field_of_every_kind_of_design_is_stored(name):
    design, arrays = cases.model(name).design, {}
    text = json.dumps(stored_design.encode(design, "", arrays))
    found = stored_design.decode(json.loads(text), arrays)
    stored_design.validate(found)
    assert_same(design, found)


@pytest.mark.parametrize(
    "name", ["fixed", "student_effects", "censored", "two_traits_t", "linear_and_threshold"]
)
def test_a_loaded_fit_is_the_fit_that_was_saved(name, tmp_path):
    model = cases.model(name)
    stats, info = {"diverging": np.eye(2, 30, dtype=bool)}, {"engine": "x", "seed": 2**100}
    fit = hg.Fit(model.design, Draws(made_up_fit(model).draws.values, info, stats), model.encoder)
    fit.save(tmp_path / "fit.nc")
    loaded, new = hg.load(tmp_path / "fit.nc", model=model), cases.population()[0].head()
    assert_same(fit.design, loaded.design)
    assert_same(fit.draws, loaded.draws)
    assert loaded.waic().elpd == pytest.approx(fit.waic().elpd)
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))


def test_running_moments_and_a_given_matrix_are_saved(tmp_path):
    records, pedigree = cases.population()
    matrix = hg.Relationship(np.linalg.inv(pedigree.inverse().toarray()), pedigree.ids)
    model = hg.Model(cases.ANIMAL, records, matrix, family="student")
    for kept in ([3, 5], np.empty(0, int)):
        fit = with_moments(made_up_fit(model), kept, record_weights=np.ones(120))
        fit.save(tmp_path / "fit.nc", overwrite=True)
        loaded = hg.load(tmp_path / "fit.nc")
        assert_same((fit.design, fit.draws), (loaded.design, loaded.draws))


def test_odd_names_survive(tmp_path):
    records = cases.population()[0].rename(columns={"y": "kg/día", "herd": "a herd/é"})
    records["a herd/é"] += " <$x_{=1+1"
    fit = made_up_fit(hg.Model(["`kg/día` ~ x + (1|`a herd/é`)", "w ~ 1"], records))
    fit.save(tmp_path / "fit.nc")
    loaded = hg.load(tmp_path / "fit.nc")
    assert_same(fit.design, loaded.design)
    for name, group in fit.idata.children.items():
        xr.testing.assert_allclose(loaded.idata[name].to_dataset(), group.to_dataset())


def test_the_posterior_opens_without_hetgen(path):
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert tree.attrs["format_version"] == 2
        saved = tree["posterior"]["u_additive"].sel(additive_level="7").mean().item()
    assert saved == pytest.approx(hg.load(path).breeding_values().loc["7", "ebv"])


def test_a_file_from_the_first_release_opens_whole():
    """Written by 0.1.0 from cases.population(size=8). Never write it again: users hold its like.

    The expected values are those that the fit gave before it was saved.
    """
    fit = hg.load(Path(__file__).parents[1] / "fit_format_1.nc")
    estimates = fit.summary()["estimate"]
    names = ["threshold[3|4]", "cov_additive[y2, score]", "nu", "factor_herd[y2, H2]", "h2[score]"]
    expected = [1.002115, -0.259065, 7.4, 1.704840, 0.309192]
    assert estimates[names].tolist() == pytest.approx(expected, abs=1e-6)
    table, draws = fit.breeding_values(), fit.idata["posterior"]["u_additive"]
    assert table.loc["17", "ebv_score"] == pytest.approx(
        draws.sel(additive_level="17")[..., 1].mean()
    )
    assert 0 < table.loc["17", "reliability_score"] < 1
    assert "saved in format 1" in table.attrs["notes"][-1]
    assert fit.dic().dic == pytest.approx(278.9727, abs=0.05)
    assert (len(estimates), fit.engine, len(fit.outliers(None))) == (40, "gibbs", 16)


@pytest.mark.parametrize(
    ("formula", "options", "labels"),
    [
        ("(1 + w|herd) + additive(id)", {"residual_variance": "~ sex"}, ["sex=F", "sex=M"]),
        ("x + additive(0 + sex|id)", {}, ["sex[F]", "sex[M]"]),
    ],
)
def test_format_1_gets_its_classes_and_predicts_with_todays_model(formula, options, labels, path):
    """That format holds the columns as they are written, and a fitted record for each class."""
    records, pedigree = cases.population()
    model = hg.Model(f"y ~ {formula}", records, pedigree, **options)
    fit = made_up_fit(model)
    rows = np.array([records["sex"].eq(x[-1]).argmax() for x in labels if options], int)
    bare = replace(model.design.written, reference=StatedRecords(), classes=StatedRecords())
    design = with_stated_records(bare, tuple(labels) if options else (), rows)
    draws = replace(fit.draws, values=to_user(model.design, fit.draws.values))
    hg.Fit(design, draws).save(path, overwrite=True)
    old = hg.load(path, model=model)
    assert old.heritability().index.tolist() == [f"h2[{x}]" for x in labels]
    np.testing.assert_allclose(old.heritability()["estimate"], fit.heritability()["estimate"])
    np.testing.assert_allclose(old.summary()["estimate"], fit.summary()["estimate"])
    pd.testing.assert_frame_equal(old.predict(records[:5]), fit.predict(records[:5]))


def test_predicting_needs_the_very_model(path):
    with pytest.raises(hg.InputError, match="model=model"):
        hg.load(path).predict(cases.population()[0])
    with pytest.raises(hg.InputError, match="records or fixed effects"):
        hg.load(path, model=cases.model("censored"))
    with pytest.raises(hg.InputError, match="residuals"):
        hg.load(path, model=cases.model("student", family="gaussian"))


def test_nothing_is_overwritten_unasked_or_left_half_written(path, original, monkeypatch):
    fit = hg.load(path)
    with pytest.raises(hg.InputError, match="already exists"):
        fit.save(path)

    def fail(temporary, *_):
        temporary.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(netcdf, "write", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path, overwrite=True)
    assert [x.read_bytes() for x in path.parent.iterdir()] == [original]


@pytest.mark.parametrize("share", [0, 0.0001, 0.3, 0.999])
def test_a_truncated_file_is_reported(path, original, share):
    path.write_bytes(original[: int(share * len(original))])
    with pytest.raises(hg.InputError, match="truncated"):
        hg.load(path)


def test_missing_foreign_and_newer_files_are_reported(path):
    with pytest.raises(hg.InputError, match="no file"):
        hg.load(path.with_name("absent.nc"))
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(hg.InputError, match=r"format 3, from a newer hetgen"):
        hg.load(path)
    xr.Dataset({"x": ("i", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(hg.InputError, match="not a saved hetgen fit"):
        hg.load(path)
    path.write_text("id,y\n1,2\n")
    with pytest.raises(hg.InputError, match="not a saved hetgen fit"):
        hg.load(path)


def test_a_file_loads_while_xarray_or_h5py_has_it_open(path):
    expected = hg.load(path).draws.values.nu
    for other in (lambda: xr.open_datatree(path, engine="h5netcdf"), lambda: h5py.File(path, "r+")):
        with other():
            np.testing.assert_array_equal(hg.load(path).draws.values.nu, expected)


@pytest.mark.parametrize(
    ("number", "after"), [(errno.EACCES, 0), (errno.EIO, 0), (errno.EIO, 5000)]
)
def test_a_failing_disk_is_not_called_damage(path, monkeypatch, number, after):
    class Failing(io.FileIO):
        def readinto(self, buffer):
            if self.tell() >= after:
                raise OSError(number, os.strerror(number))
            return super().readinto(buffer)

    monkeypatch.setattr(Path, "open", lambda *_: io.BufferedReader(Failing(path), 512))
    with pytest.raises(hg.InputError, match=f"Cannot read .*: {os.strerror(number)}"):
        hg.load(path)


def test_a_compressed_copy_is_not_called_damaged(path):
    with h5py.File(path, "r+") as file:
        values = file.pop("posterior/nu")[()]
        file.create_dataset("posterior/nu", data=values, compression="gzip")
    with pytest.raises(hg.InputError, match="rewritten by another program: nu is compressed"):
        hg.load(path)


def test_a_changed_number_fails_its_checksum(path):
    with h5py.File(path, "r+") as file:
        file["posterior/nu"][0, 0] += 1
    with pytest.raises(hg.InputError, match="nu fails its checksum"):
        hg.load(path)


def rewrite(path, name, change):
    """Change an array, and mend its checksum."""
    with h5py.File(path, "r+") as file:
        stored = file[name]
        values = change(stored.asstr()[()] if stored.dtype == object else stored[()])
        del file[name]
        file[name] = values
        file[name].attrs["crc32"] = netcdf.checksum(values)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("design/terms.0.effects.0.index", lambda x: x + 60),
        ("design/terms.0.structure.parents", lambda x: x[::-1]),
        ("design/terms.0.structure.inverse.indices", lambda x: x + 1),
        ("design/terms.0.structure.inverse.indptr", lambda x: x[::-1]),
        ("design/traits.0.fixed.matrix.indices", lambda x: x - 1),
        ("design/tails.index", lambda x: x.astype(float)),
        ("design/weights", lambda x: x[1:]),
        ("posterior/b", lambda x: x[..., 1:]),
        ("contents/json", lambda x: np.array([x[0].replace('"Trait"', '"Path"')], object)),
        ("contents/json", lambda x: np.array([x[0].replace("false", "[0]", 1)], object)),
    ],
)
def test_inconsistent_arrays_and_unlisted_classes_are_refused(path, name, change):
    rewrite(path, name, change)
    with pytest.raises(hg.InputError, match="damaged"):
        hg.load(path)


def stored_fields(node):
    """Each field of each stored object, as its owner and its name."""
    if isinstance(node, dict) and node.get("type") not in (None, "array", "csr", "map"):
        yield from ((node, name) for name in node if name != "type")
    if isinstance(node, dict | list):
        for part in node.values() if isinstance(node, dict) else node:
            yield from stored_fields(part)


@pytest.mark.parametrize(
    "name", ["own_priors", "grandsire", "inverse_gamma_t", "linear_and_threshold", "parent_groups"]
)
def test_a_value_of_another_type_is_refused_in_every_field(name):
    arrays = {}
    tree = json.loads(json.dumps(stored_design.encode(cases.model(name).design, "", arrays)))
    places = list(stored_fields(tree))
    assert len(places) > 50
    for owner, field in places:
        sound = owner[field]
        for wrong in ([[0, "x"]], float("nan"), 1.5 if isinstance(sound, bool) else True):
            owner[field] = wrong
            with pytest.raises(ValueError, match=r"wrong type|inconsistent|convert"):
                stored_design.restore(tree, arrays, 2)
        owner[field] = sound


def test_other_files_are_never_read_and_sizes_are_not_believed(path, original):
    other = path.with_name("other.nc")
    other.write_bytes(original)
    with h5py.File(path, "r+") as file:
        del file["posterior/nu"]
        file["posterior/nu"] = h5py.ExternalLink(str(other), "posterior/nu")
    with pytest.raises(hg.InputError, match="nu is missing"):
        hg.load(path)
    with h5py.File(path, "r+") as file:
        del file["posterior/nu"]
        file.create_dataset("posterior/nu", (10**6, 10**6), float, chunks=(1, 10))
    with pytest.raises(hg.InputError, match="larger than the file"):
        hg.load(path)


def test_a_formula_in_a_file_is_only_text(path, tmp_path):
    formula = f"y ~ I(open({(tmp_path / 'ran').as_posix()!r}, 'w'))"
    old = cases.CASES["student"][0]
    rewrite(path, "contents/json", lambda x: np.array([x[0].replace(old, formula)], object))
    assert formula in repr(hg.load(path))
    assert not (tmp_path / "ran").exists()
