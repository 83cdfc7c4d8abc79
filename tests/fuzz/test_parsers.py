"""Whatever hetgen's own parsers are given, they return a result or raise InputError.

Each input follows from its number alone, so the one that a failure names can be made again.
"""

import gzip
import io
import json
import zipfile
from functools import cache

import h5py
import numpy as np
import openpyxl
import pytest

import hetgen as hg
from hetgen import priors
from hetgen.cli.prior_text import parse_priors
from hetgen.results.saving import netcdf
from tests import cases
from tests.fuzz import samples
from tests.fuzz.mutations import mutated_bytes, mutated_text, mutated_tree, pick
from tests.results.made_up import made_up_fit, with_moments

pytestmark = pytest.mark.filterwarnings("ignore")


def spoilt_file(rng, texts):
    text = mutated_text(rng, pick(rng, texts))
    data = text.encode(pick(rng, ["utf-8"] * 6 + ["utf-16", "cp1252"]), "replace")
    data = gzip.compress(data, mtime=0) if rng.random() < 0.05 else data
    return io.BytesIO(mutated_bytes(rng, data) if data and rng.random() < 0.1 else data)


def records(rng, _):
    hg.read_records(spoilt_file(rng, samples.RECORDS))


@cache
def workbook_parts():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [["id", "y"], ["A", 2.5], [2, "=1+1"]]:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def workbooks(rng, _):
    parts, file = workbook_parts(), io.BytesIO()
    chosen = pick(rng, ["xl/worksheets/sheet1.xml", "xl/workbook.xml"])
    with zipfile.ZipFile(file, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, mutated_text(rng, text) if name == chosen else text)
    hg.read_records(io.BytesIO(file.getvalue()))


def pedigrees(rng, _):
    kind = rng.integers(len(samples.PEDIGREES))
    file = spoilt_file(rng, [samples.PEDIGREES[kind]])
    repr(hg.read_pedigree(file, format=[None, None, "renadd", "fam"][kind]))


def matrices(rng, _):
    repr(hg.Relationship.read(spoilt_file(rng, samples.MATRICES), inverse=rng.random() < 0.5))


def genotypes(rng, _):
    hg.Relationship.from_genotypes(spoilt_file(rng, samples.GENOTYPES))


def plink_files(rng, folder):
    chosen = pick(rng, list(samples.PLINK))
    for suffix, data in samples.PLINK.items():
        if suffix == chosen == ".bed":
            data = mutated_bytes(rng, data)
        elif suffix == chosen:
            data = spoilt_file(rng, [data.decode()]).getvalue()
        (folder / f"snps{suffix}").write_bytes(data)
    hg.Relationship.from_genotypes(folder / "snps.bed")


def formulas(rng, _):
    formula = mutated_text(rng, pick(rng, samples.FORMULAS), samples.FORMULA_WORDS)
    repr(hg.Model(formula, *cases.population()))


def variance_formulas(rng, _):
    formula = mutated_text(rng, pick(rng, samples.VARIANCE_FORMULAS), samples.FORMULA_WORDS)
    option = pick(rng, ["residual_variance", "genetic_variance"])
    repr(hg.Model(cases.ANIMAL, *cases.population(), **{option: formula}))


def prior_texts(rng, _):
    text = mutated_text(rng, pick(rng, samples.PRIORS), priors.__all__)
    formula, chosen = "y ~ x + (1|herd) + additive(1 + x|id)", parse_priors([text], flat=False)
    repr(hg.Model(formula, *cases.population(), family="student", priors=chosen))


GROUPS = ["design", "posterior", "moments", "estimates"]
SAVED = {
    "inverse_gamma_t": lambda model: made_up_fit(model, length=4),
    "linear_and_threshold": lambda model: made_up_fit(model, length=4),
    "parent_groups": lambda model: with_moments(made_up_fit(model, length=4)),
    "own_priors": lambda model: model.reml(),
}


def saved_fits(rng, folder):
    """Checksums are mended, so that the fault reaches hetgen's own checks."""
    name, path = pick(rng, list(SAVED)), folder / "fit.nc"
    if not (sound := folder / f"{name}.nc").exists():
        SAVED[name](cases.model(name)).save(sound)
    path.write_bytes(sound.read_bytes())
    with h5py.File(path, "r+") as file:
        if rng.random() < 0.6:
            key, tree = "contents/json", json.loads(file["contents/json"][0])
            values = np.array([json.dumps(mutated_tree(rng, tree))], object)
        else:
            group = file[pick(rng, [x for x in GROUPS if x in file and len(file[x])])]
            stored = pick(rng, [x for x in group.values() if "crc32" in x.attrs and x.size])
            key, values = stored.name, stored.asstr()[()] if stored.dtype == object else stored[()]
            if rng.random() < 0.5 or values.dtype == object:
                values = pick(rng, [values[1:], values[:0], values[None], values[::-1]])
            else:
                values.flat[rng.integers(values.size)] = pick(rng, [-1, 0, 127])
        del file[key]
        file.create_dataset(
            key, data=values, dtype=h5py.string_dtype() if values.dtype == object else None
        )
        file[key].attrs["crc32"] = netcdf.checksum(values)
    repr(hg.load(path))


# How many inputs each gets in the quick tier.
PARSERS = {
    records: 200,
    workbooks: 20,
    pedigrees: 150,
    matrices: 100,
    genotypes: 150,
    plink_files: 50,
    formulas: 60,
    variance_formulas: 30,
    prior_texts: 60,
    saved_fits: 15,
}


@pytest.mark.parametrize("length", [1, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("parser", PARSERS, ids=lambda parser: parser.__name__)
def test_spoilt_input_gives_a_result_or_an_input_error(parser, length, tmp_path):
    count, refused = length * PARSERS[parser], 0
    for number in range(count):
        try:
            parser(np.random.default_rng(number), tmp_path)
        except hg.InputError:
            refused += 1
        except Exception as error:
            error.add_note(f"This was input number {number}.")
            raise
    assert 0 < refused < count
