"""How far ``sampler="auto"`` is behind the best named sampler, on every case of the benchmarks.

Each sampler runs one chain for about the same CPU time, in turn for each seed, and its speed is its
sum of ESS over its sum of seconds. A sampler is skipped if the plan expects that time to buy too
few iterations for it to match the effective draws of "auto".
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

import hetgen as hg
from benchmarks import engines, mcmcglmm, shapes
from benchmarks.reference import reference_data
from hetgen.engines.gibbs.plan import make_plan
from hetgen.engines.gibbs.reduction import reduced

# The centred and the non-centred forms each do half of what the interwoven one does.
RIVALS = ("collapsed", "absorbed", "single-site-interwoven", "block-interwoven")
_MOST_DRAWS = 20_000


def cases() -> Iterator[tuple[str, Callable[[], hg.Model]]]:
    yield from ((case.name, case.model) for case in mcmcglmm.cases())
    yield from ((name, build) for name, build, _ in engines.cases())
    data = reference_data()
    for name in shapes.SHAPES:
        # The sows are among the cases of `engines`, and the whole pedigree of birds is pruned.
        if name not in ("sows", "birds") and (data or not name.startswith(("mice", "merino"))):
            yield name, shapes.shape(name, str(data))


def planned(model: hg.Model, sampler: str) -> tuple[str, float] | None:
    """The sampler's full name and the seconds of an iteration, or None if it is refused."""
    try:
        reduction = reduced(model.design, sampler, {}, None)
        plan = make_plan(reduction.design, reduction.sampler)
    except hg.InputError:
        return None
    return plan.sampler, plan.cost * 1e-9


def compare(build: Callable[[], hg.Model], seconds: float, rivals: list[str], seeds: int) -> str:
    model = build()
    chosen = planned(model, "auto")
    assert chosen is not None
    plans = {chosen[0]: chosen} | {x: planned(model, x) for x in rivals if x != chosen[0]}
    totals, rates = {sampler: np.zeros(2) for sampler in plans}, {}
    for seed, (sampler, found) in product(range(1, seeds + 1), plans.items()):
        # No sampler here gives more than one effective draw an iteration.
        if found and 1 / found[1] > rates.get(chosen[0], 0):
            draws = min(max(int(seconds / found[1]), 500), _MOST_DRAWS)
            totals[sampler] += shapes.timed(build, sampler=sampler, draws=draws, seed=seed)[:2]
            rates[sampler] = totals[sampler][0] / totals[sampler][1]
    listed = ", ".join(f"{name} {rate:.3g}" for name, rate in rates.items())
    return f"{max(rates.values()) / rates[chosen[0]]:5.2f}  {listed}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="how the cases' names begin")
    parser.add_argument("--seconds", type=float, default=10, help="the time of each run")
    parser.add_argument("--rivals", nargs="*", default=RIVALS, help="the samplers to try")
    parser.add_argument("--seeds", type=int, default=1, help="the runs of each sampler")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hg.HetgenWarning)
    print("The best ESS a second over that of auto, whose sampler is first. Target: at most 1.5.")
    for name, build in cases():
        if name.startswith(tuple(arguments.only)):
            found = compare(build, arguments.seconds, arguments.rivals, arguments.seeds)
            print(f"{name:30} {found}", flush=True)


if __name__ == "__main__":
    main()
