"""Running means and SDs of the effects whose draws are not all kept."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hetgen.design.draws import Moments
from hetgen.design.parameters import Parameters
from hetgen.engines.gibbs.arena import Slot
from hetgen.engines.gibbs.chain import Runner
from hetgen.engines.trend import BY_GENERATION

# Turns one draw into the values to report. It must leave its argument alone, and be picklable.
Reporter = Callable[[Parameters], Parameters]


@dataclass(frozen=True, eq=False)
class TermTally:
    """A term's running mean and sum of squares, and the latest draw of the ``levels`` to keep.

    ``trend`` holds the latest draw's means by generation, if they are reported.
    """

    levels: np.ndarray
    latest: Slot
    mean: Slot
    squares: Slot
    trend: Slot | None


@dataclass(frozen=True, eq=False)
class Tally:
    """Where the running moments lie in the arena, with which they are saved and sent away.

    ``weights`` are the gamma weights of a t residual, and empty for a normal one.
    """

    count: Slot
    terms: dict[str, TermTally]
    weights: Slot
    mean_weights: Slot

    def add(self, draw: Parameters, memory: np.ndarray) -> None:
        """Add one kept draw, by Welford's recurrence."""
        count = self.count.of(memory)
        count += 1
        for name, term in self.terms.items():
            effects, mean = draw.effects[name], term.mean.of(memory)
            term.latest.of(memory)[:] = effects[term.levels]
            if term.trend is not None:
                term.trend.of(memory)[:] = draw.effects[BY_GENERATION]
            gap = effects - mean
            mean += gap / count
            gap *= effects - mean
            term.squares.of(memory)[:] += gap
        mean = self.mean_weights.of(memory)
        mean += (self.weights.of(memory) - mean) / count

    def pooled(self, name: str, memories: list[np.ndarray], trace: np.ndarray) -> Moments:
        """One term's moments over all chains."""
        term, (count,) = self.terms[name], self.count.of(memories[0])
        mean = np.mean([term.mean.of(x) for x in memories], axis=0)
        squares = sum(term.squares.of(x) + count * (term.mean.of(x) - mean) ** 2 for x in memories)
        sd = np.sqrt(squares / max(count * len(memories) - 1, 1))
        trend = None if term.trend is None else term.trend.of(trace)
        return Moments(mean, sd, term.levels, term.latest.of(trace), trend)


def tallying(
    run: Runner, tally: Tally, slots: Parameters, memory: np.ndarray, report: Reporter | None
) -> Runner:
    """The same runner, stopping at each kept draw to add ``report(draw)`` to the tally."""
    draw = slots.map(lambda slot: slot.of(memory))

    def run_and_tally(first: int, last: int, thin: int, trace: np.ndarray) -> None:
        for row in range(first // thin, last // thin):
            run(first, first := (row + 1) * thin)
            tally.add(draw if report is None else report(draw), memory)
            trace[row] = memory[: trace.shape[1]]
        run(first, last)

    return run_and_tally if tally.terms else run
