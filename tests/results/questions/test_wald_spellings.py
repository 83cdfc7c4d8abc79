import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from tests import cases
from tests.design.test_conditioning import RECORDS


@pytest.mark.parametrize(
    "terms",
    [
        "days(born) + I(days(born)^2)",
        "year + I(year*year)",
        "year + np.square(year)",
        "I(t - 100) + I((t - 100)^2)",
        "year + I(year^2/100)",
        "center(year) + I(center(year)^2)",
    ],
)
def test_a_square_contains_its_covariate_however_it_is_written(terms):
    records = RECORDS.assign(born=pd.Timestamp("2020-01-31") + pd.to_timedelta(RECORDS["t"], "D"))
    found, right = (
        hg.Model(f"y ~ {x} + (1|herd)", records).reml().wald_tests() for x in (terms, "t + I(t**2)")
    )
    np.testing.assert_allclose(found, right, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")
def test_parent_groups_are_tested_together_in_any_order():
    records, pedigree = cases.population()
    table = pedigree.to_frame().reset_index()[["id", "sire", "dam"]]
    for side in ("sire", "dam"):
        table[side] = table[side].fillna(pd.Series([f"G{j % 3}" for j in table.index]))
    first, second = (
        hg.Model(cases.ANIMAL, records, hg.Pedigree.from_frame(table, groups=order)).reml()
        for order in (["G0", "G1", "G2"], ["G1", "G0", "G2"])
    )
    assert first.wald_tests().loc["group_effect", "df"] == 2
    pd.testing.assert_frame_equal(first.wald_tests(), second.wald_tests(), rtol=1e-5)
