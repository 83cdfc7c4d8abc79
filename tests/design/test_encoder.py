import numpy as np
import pytest

import hetgen as hg
from hetgen.design.digest import digest
from tests import cases
from tests.dense import relationship

RECORDS, PEDIGREE = cases.population()


@pytest.mark.parametrize(
    "name", [name for name in cases.CASES if "trait" not in name and "and" not in name]
)
def test_the_models_own_records_encode_as_they_did(name):
    model, rows = cases.model(name), np.array([100, 7, 8])
    encoded, own = model.encoder(RECORDS.iloc[rows]), model.design.take(rows)
    for field in ("traits", "terms", "log_linear", "factors", "tails", "weights", "counts"):
        assert digest(getattr(encoded, field)) == digest(getattr(own, field)), field


def test_a_stateful_transform_keeps_the_fitted_mean():
    design = hg.Model("y ~ 0 + center(x)", RECORDS).encoder.written(RECORDS.head(1))
    assert design.traits[0].fixed.matrix[0, 0] == pytest.approx(
        RECORDS["x"][0] - RECORDS["x"].mean()
    )


def test_an_unborn_animal_is_related_through_its_parents():
    new = RECORDS.head(1).assign(id="calf", sire=41, dam=42, herd="new")
    design = cases.model("animal").encoder(new)
    a = relationship(design.genetic.structure)
    sire, dam = PEDIGREE.locate(["41", "42"])
    np.testing.assert_allclose(a[-1, :-1], (a[sire, :-1] + a[dam, :-1]) / 2, atol=1e-12)
    assert a[-1, -1] == pytest.approx(1 + a[sire, dam] / 2)
    assert [term.structure.levels[term.effects[0].index[0]] for term in design.terms] == [
        "calf",
        "new",
        "calf",
    ]


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ herd", lambda x: x.assign(herd="new"), "no effect for: new"),
        ("y ~ C(count)", lambda x: x.assign(count=9), "no effect for.*9"),
        ("y ~ x", lambda x: x.assign(x=np.nan), "'x' is empty"),
        ("y ~ additive(id)", lambda x: x[["id"]].assign(id="calf"), "Give their parents"),
        ("y ~ additive(id)", lambda x: x.assign(id="calf", sire="stranger"), "sire is not in"),
    ],
)
def test_records_that_cannot_be_encoded_are_refused(formula, change, message):
    with pytest.raises(hg.InputError, match=message):
        hg.Model(formula, RECORDS, PEDIGREE).encoder(change(RECORDS.head(2)))
