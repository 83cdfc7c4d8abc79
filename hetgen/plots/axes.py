"""Axes, labels and legends in one style."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

# Names come from users' files, and matplotlib would read a pair of dollar signs as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False}
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 0}


def new_axes(ax: Axes | None, height: float = 4) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6, height), layout="constrained")[1]


def labelled(ax: Axes, x: str, y: str) -> Axes:
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, artists: Sequence[Any], labels: list[str]) -> None:
    if any(labels):
        # The text is set afterwards, since a legend hides a label that starts with an underscore.
        made = ax.legend(artists, [" "] * len(labels), frameon=False, fontsize="small")
        for text, label in zip(made.get_texts(), labels, strict=True):
            text.set(text=short(label, 48), **PLAIN)


def short(label: object, width: int = 20) -> str:
    text = str(label)
    return text if len(text) <= width else f"{text[: width - 1]}…"
