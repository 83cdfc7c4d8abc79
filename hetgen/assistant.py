"""The second process of a first run, which compiles updates of the Gibbs engine into the cache.

It is given the updates that a fit needs, in order, as ``module:function``. With none, it
takes those of an animal model with t residuals, which include a Gaussian model's. It starts at the
end of the list and the fit starts at the beginning, so each finds the other's half in the cache.
"""

import os
import pkgutil

import numpy as np
import pandas as pd
import psutil

from hetgen.engines.gibbs import schedule
from hetgen.engines.gibbs.chain import Chain
from hetgen.engines.gibbs.layout import lay_out
from hetgen.engines.gibbs.plan import make_plan
from hetgen.model import Model
from hetgen.pedigree import Pedigree


def main(owner: int, names: list[str]) -> None:
    """Work at a low priority."""
    if hasattr(os, "nice"):
        os.nice(10)
    compile_updates(owner, names)


def compile_updates(owner: int, names: list[str]) -> None:
    """Go on while the process ``owner`` lives, since one that is killed cannot end this one."""
    # Every model's state has the same types, so a tiny one serves for all.
    animals = list("abcdef")
    parents = {"sire": [None, None, *"aaaa"], "dam": [None, None, *"bbbb"]}
    pedigree = Pedigree.from_frame(pd.DataFrame({"id": animals, **parents}))
    records = pd.DataFrame({"id": animals, "y": [0.3, 1.1, 0.2, 0.9, 1.4, 0.6]})
    model = Model("y ~ additive(id)", records, pedigree, family="student")
    plan = make_plan(model.design, "collapsed")
    layout = lay_out(plan, 0, {})
    chain = Chain(layout.template, layout.arena.memory(), np.random.default_rng(0))
    usual = schedule.functions(plan, chain.state)
    for function in reversed([pkgutil.resolve_name(name) for name in names] or usual):
        if psutil.pid_exists(owner):
            chain.address(function)
