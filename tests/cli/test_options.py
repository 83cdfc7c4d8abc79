import inspect
import shlex

import numpy as np
import pandas as pd
import pytest
import typer

import hetgen as hg
from hetgen import priors
from hetgen.cli.options import built_from, model_options, pedigree_options, record_options
from hetgen.cli.prior_text import parse_priors
from tests import cases
from tests.cases import population


@pytest.fixture
def model(tmp_path, monkeypatch):
    """The Model that some flags give, in a folder with records.csv and pedigree.csv."""
    records, pedigree = population()
    monkeypatch.chdir(tmp_path)
    records.assign(z=records["x"] ** 2).to_csv("records.csv", index=False, sep=";", decimal=",")
    pedigree.to_frame().to_csv("pedigree.csv", index=False)
    app = typer.Typer()
    app.command("model")(built_from(model=model_options)(lambda model: model))
    return lambda flags: app(["records.csv", *shlex.split(flags)], standalone_mode=False)


def test_every_option_of_the_model_and_the_readers_has_a_flag():
    def options(function):
        parameters = inspect.signature(function).parameters.values()
        return {parameter.name for parameter in parameters if parameter.kind.name == "KEYWORD_ONLY"}

    assert options(hg.Model) - {"relationships"} <= options(model_options)
    assert options(hg.read_records) == set(record_options())
    assert options(hg.read_pedigree) == set(pedigree_options())


def test_flags_give_the_model_that_python_gives(model):
    found = model(
        "--pedigree pedigree.csv --formula 'y ~ x + additive(id)' --family student --weights w "
        "--residual-variance '~ sex' --priors flat --prior 'nu=Gamma(2, 0.1)'"
    )
    expected = hg.Model(
        "y ~ x + additive(id)",
        *population(),
        family="student",
        weights="w",
        residual_variance="~ sex",
        priors={"default": "flat", "nu": priors.Gamma(2.0, 0.1)},
    )
    assert repr(found) == repr(expected)
    np.testing.assert_allclose(found.design.y, expected.design.y)


def test_a_repeated_formula_gives_several_traits(model):
    design = model("--formula 'y ~ (1|herd)' --formula 'z ~ (1|herd)'").design
    assert [trait.name for trait in design.traits] == ["y", "z"]


def test_a_matrix_or_genotypes_go_where_the_pedigree_goes(model):
    pedigree, formula = population()[1], "--formula 'y ~ additive(id)'"
    pedigree.matrix().to_csv("a.csv")
    pd.DataFrame(pedigree.inverse().toarray(), pedigree.ids, pedigree.ids).to_csv("inverse.csv")
    counts = np.random.default_rng(1).integers(0, 3, (len(pedigree), 5))
    pd.DataFrame(counts, pedigree.ids).add_prefix("snp").to_csv("snps.csv")
    for flags in [
        "--relationship a.csv",
        "--relationship-inverse inverse.csv",
        "--genotypes snps.csv --pedigree pedigree.csv --blend 1",
    ]:
        structure = model(f"{formula} {flags}").design.genetic.structure
        np.testing.assert_allclose(structure.diagonal, 1 + pedigree.inbreeding)
    with pytest.raises(hg.InputError, match="one source of relationships"):
        model(f"{formula} --relationship a.csv --pedigree pedigree.csv")


def test_flags_give_groups_single_step_and_further_matrices(model):
    records, pedigree = population()
    grouped, counts = cases.with_groups(pedigree), cases.genotypes(pedigree)
    grouped.to_frame().to_csv("grouped.csv", index=False)
    counts.to_csv("snps.csv")
    cases.space().matrix().to_csv("space.csv")
    formula = "y ~ additive(id) + dominance(id) + related(herd, matrix=space)"
    found = model(
        f"--formula '{formula}' --pedigree grouped.csv --groups G1,G2 --genotypes snps.csv "
        "--single-step --min-maf 0.3 --matrix space=space.csv --dominance-genotypes snps.csv"
    )
    h = hg.Relationship.single_step(grouped, hg.read_genotypes(counts, min_maf=0.3))
    matrices = {"space": cases.space(), "dominance": hg.Relationship.dominance(counts)}
    expected = hg.Model(formula, records, h, relationships=matrices)
    variances = {f"var_{x}": 1.0 for x in ("additive", "dominance", "space", "residual")}
    np.testing.assert_allclose(*(x.blup(variances).breeding_values() for x in (found, expected)))


def test_missing_codes_are_for_one_column_or_for_all():
    assert record_options(missing=["-99", "y=0"])["missing"] == {"*": ["-99"], "y": ["0"]}


def test_priors_are_parsed():
    entries = ["nu = Grid([4, 10])", "b[C(x, levels=[1])] = normal(-1, sd=2)", "a=FlatSD", "v=2"]
    assert parse_priors(entries, flat=False) == {
        "nu": priors.Grid((4, 10)),
        "b[C(x, levels=[1])]": priors.Normal(-1, 2),
        "a": priors.FlatSD(),
        "v": 2,
    }


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("nu", "write NAME=PRIOR"),
        ("nu=Gama(2, 1)", "Did you mean 'Gamma'"),
        ("nu=Gamma(2)", r"Write Gamma\(shape, rate\)"),
        ("nu=Gamma(-2, 1)", "must be positive"),
        ("nu=Gamma(2, 1", "cannot read"),
        ("nu=Gamma(print(1), 1)", "cannot read"),
        ("nu=9**9**9", "cannot read"),
    ],
)
def test_a_bad_prior_is_an_error_and_is_never_evaluated(entry, message):
    with pytest.raises(hg.InputError, match=message):
        parse_priors([entry], flat=False)
