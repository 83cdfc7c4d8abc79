"""What makes the examples cheap to run: short chains, and no C compiler."""

import functools
from importlib import import_module

import joblib
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from matplotlib import pyplot
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import node_rewriter, out2in

from tests.examples import given

# Enough draws for LOO. Trees are kept shallow, since NUTS has no time to tune.
SHORT, TREE_DEPTH = {"draws": 20, "tune": 20, "chains": 2, "cores": 1}, 4


def changed(function, without=(), **forced):
    @functools.wraps(function)
    def call(*arguments, **options):
        return function(
            *arguments, **{k: x for k, x in options.items() if k not in without} | forced
        )

    return call


@pytest.fixture
def short_chains(monkeypatch):
    for name in ("gibbs", "nuts", "steps"):
        engine = import_module(f"hetgen.engines.{name}")
        short = changed(engine.sample, ("target_ess", "max_iterations"), **SHORT, progress=False)
        monkeypatch.setattr(engine, "sample", short)
    sample = changed(pm.sample, **SHORT, progressbar=False)
    monkeypatch.setattr(pm, "sample", functools.wraps(sample)(lambda _=None, **x: sample(**x)))
    shallow = {"max_treedepth": TREE_DEPTH, "early_max_treedepth": TREE_DEPTH}
    monkeypatch.setattr(pm.NUTS, "__init__", changed(pm.NUTS.__init__, **shallow))
    monkeypatch.setattr(nutpie, "sample", changed(nutpie.sample, maxdepth=TREE_DEPTH))
    # Other processes would run the chains at their full length.
    monkeypatch.setattr(joblib, "cpu_count", lambda: 1)


@node_rewriter([pt.add, pt.mul])
def in_pairs(_, node):
    """PyTensor hands a sum or product to NumPy only if it has two terms."""
    return [functools.reduce(node.op, node.inputs)] if len(node.inputs) > 2 else None


@pytest.fixture
def without_c():
    """PyMC 5 would spend many minutes in a C compiler. NumPy runs the same rewritten graphs."""
    mode = Mode("py", "fast_run").excluding("fusion", "inplace", "cxx_only", "BlasOpt")
    mode = mode.register((out2in(in_pairs), 100))
    with pytensor.config.change_flags(**({"mode": mode} if pm.__version__ < "6" else {})):
        yield


@pytest.fixture
def folder(tmp_path, monkeypatch):
    given.write_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    yield tmp_path
    pyplot.close("all")
