"""What unknown-parent groups add to the breeding values."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hetgen.design.coordinates import joint_basis, liability_scale, user_effects
from hetgen.design.names import GROUP_EFFECT, coefficient_labels, coefficient_name
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design, Part

_ALL = slice(None)


def group_rows(design: Design) -> sparse.csr_array:
    """The G group effects of each genetic effect in turn, as combinations of the working b.

    A row is zero where an effect has no groups, or a group was dropped as aliased.
    """
    return sparse.csr_array(_places(design) @ joint_basis([x.fixed for x in design.traits]))


def part_of_groups(design: Design, estimates: Any) -> np.ndarray:
    """Q·g (q × k), from the estimates of a summary by name."""
    groups = design.parent_groups
    assert groups is not None
    assert design.genetic is not None
    b = np.array([estimates[coefficient_name(label)] for label in coefficient_labels(design)])
    return groups.shares @ (_places(design) @ b).reshape(len(design.genetic.effects), -1).T


def _places(design: Design) -> sparse.csr_array:
    groups, term, offsets = design.parent_groups, design.genetic, design.fixed_offsets
    assert groups is not None
    assert term is not None
    pick = sparse.lil_array((len(term.effects) * len(groups.labels), offsets[-1]))
    for j in groups.effects:
        t = term.effects[j].trait
        place = {name: offsets[t] + i for i, name in enumerate(design.traits[t].fixed.columns)}
        for g, label in enumerate(groups.labels):
            if (name := f"{GROUP_EFFECT}[{label}]") in place:
                pick[j * len(groups.labels) + g, place[name]] = 1
    return sparse.csr_array(pick)


def as_working_effects(design: Design, log_linear: dict[Part, np.ndarray]) -> np.ndarray:
    """The matrix (..., k, k) that turns a group's k effects, as a row, into working effects."""
    term = design.genetic
    assert term is not None
    change = user_effects(design, term, np.eye(len(term.effects)), log_linear)
    scale = liability_scale(design, log_linear)[..., [x.trait for x in term.effects], None]
    return scale * np.linalg.inv(change)


def with_groups(
    design: Design,
    effects: np.ndarray,
    b: np.ndarray,
    log_linear: dict[Part, np.ndarray],
    animals: np.ndarray | slice = _ALL,
) -> np.ndarray:
    """u + Q·g, for these animals' working genetic effects u (..., animals, k)."""
    groups = design.parent_groups
    if groups is None or not groups.labels:
        return effects
    g = (group_rows(design) @ b.reshape(-1, b.shape[-1]).T).T
    g = g.reshape(*b.shape[:-1], effects.shape[-1], -1).swapaxes(-1, -2)
    return effects + groups.shares[animals] @ (g @ as_working_effects(design, log_linear))


def weighted_with_groups(
    design: Design,
    effects: np.ndarray,
    b: np.ndarray,
    log_linear: dict[Part, np.ndarray],
    weights: np.ndarray,
    group_weights: np.ndarray,
) -> np.ndarray:
    """m combinations (..., q, m) of u and of Q·g, each under its own weights (..., m, k)."""
    total = effects @ weights.swapaxes(-1, -2)
    if design.parent_groups is None:
        return total
    groups = with_groups(design, np.zeros_like(effects), b, log_linear)
    return total + groups @ group_weights.swapaxes(-1, -2)


def draw_with_groups(design: Design, draw: Parameters) -> Parameters:
    """The same draw, with u + Q·g in place of its genetic effects u."""
    assert design.genetic is not None
    name = design.genetic.name
    total = with_groups(design, draw.effects[name], draw.b, draw.log_linear)
    return replace(draw, effects={**draw.effects, name: total})
