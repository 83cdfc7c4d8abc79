import cloudpickle
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data

import hetgen as hg
from hetgen.blocks.origin import attached
from hetgen.models import gorjanc

pytestmark = pytest.mark.pymc


@pytest.fixture(scope="module")
def specified():
    data = gorjanc.simulate(1)
    return gorjanc.specify(data.records, data.pedigree)


@pytest.mark.parametrize(
    "copy",
    [
        pm.Model.copy,
        freeze_dims_and_data,
        lambda model: pm.do(model, {"var_residual": 1.0}),
        lambda model: pm.observe(model, {"var_residual": 1.0}),
    ],
)
def test_a_copy_of_a_model_carries_the_same_specification(specified, copy):
    assert attached(copy(specified.to_pymc())) == (specified, True)


def test_the_specification_survives_pickling(specified):
    copy = cloudpickle.loads(cloudpickle.dumps(specified.to_pymc()))
    assert repr(attached(copy).specified) == repr(specified)


def test_a_nested_model_still_shares_its_coordinates(specified):
    with pm.Model() as outer, pm.Model() as inner:
        hg.blocks.attach(specified)
        inner.add_coord("herd", ["a", "b"])
    assert outer.coords == {"herd": ("a", "b")}
    assert attached(outer) == (specified, False)
    assert attached(pm.Model()) is None


def test_attach_refuses_a_design(specified):
    with pytest.raises(hg.InputError, match="not a Design"):
        hg.blocks.attach(specified.design, pm.Model())
