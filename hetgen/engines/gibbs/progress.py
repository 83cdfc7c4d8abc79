"""The progress bar, with an estimate of the time that the whole run still needs."""

import time

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    Task,
    TextColumn,
    TimeRemainingColumn,
)
from rich.text import Text

# Where there is no bar, as in a batch job's log, a run longer than this prints its estimate once.
_LONG_SECONDS = 60.0


class Countdown(ProgressColumn):
    """The time left. It starts from the plan's cost of an iteration, and then follows the clock."""

    def __init__(self, iterations: float, seconds_each: float) -> None:
        super().__init__()
        self.expect(iterations, seconds_each)

    def expect(self, iterations: float, seconds_each: float) -> None:
        self._ends = time.monotonic() + iterations * seconds_each

    @property
    def seconds(self) -> float:
        return max(self._ends - time.monotonic(), 0.0)

    def __str__(self) -> str:
        if self.seconds < 90:
            return f"about {max(self.seconds, 1):.0f} s"
        minutes = self.seconds / 60
        return f"about {minutes:.0f} min" if minutes < 90 else f"about {minutes / 60:.1f} h"

    def render(self, task: Task) -> Text:
        return Text(f"{self} left", style="progress.remaining")


def progress_bar(shown: bool, countdown: Countdown | None = None) -> Progress:
    """A bar on stderr that clears itself. Without a countdown, it makes its own estimate."""
    console = Console(stderr=True)
    interactive = console.is_terminal or console.is_jupyter
    if shown and not interactive and countdown and countdown.seconds > _LONG_SECONDS:
        console.print(f"Sampling will take {countdown}, or longer to reach a target ESS.")
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()
    left, disable = countdown or TimeRemainingColumn(), not (shown and interactive)
    return Progress(*columns, left, console=console, transient=True, disable=disable)
