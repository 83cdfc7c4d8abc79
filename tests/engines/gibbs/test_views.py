"""Compiled code reads through a view exactly what the named tuple holds."""

from typing import NamedTuple

import numpy as np
import pytest
from numba.extending import intrinsic

from hetgen.engines.gibbs.state import Bool, Float, Index, Int, Matrix
from hetgen.engines.gibbs.views import View
from hetgen.jit import compiled


class Item(NamedTuple):
    count: Int
    weight: Float
    flag: Bool
    index: Index
    matrix: Matrix


class Plain(NamedTuple):
    size: int
    values: np.ndarray


class State(NamedTuple):
    rng: np.random.Generator
    plain: Plain
    items: list[Item]
    none: list[Item]


def state():
    matrices = np.arange(12.0).reshape(2, 2, 3)
    items = [
        Item(-3, 0.25, True, np.array([2, 0], np.uint32), matrices[0]),
        Item(2**40, -1.5, False, np.array([1], np.uint32), matrices[1]),
    ]
    return State(np.random.default_rng(1), Plain(2, np.arange(9.0)[::-2]), items, [])


def change(state):
    total = state.plain.values[state.plain.size] + len(state.none)
    for item in state.items:
        total += item.count * item.weight + item.flag
        for j in item.index:
            item.matrix[:, j][1] += state.rng.standard_normal() + state.rng.random()
    chosen, kept = state.items[0], state.items[0].weight
    for k in range(4):
        other = state.items[k % 2]
        if k == 1:
            chosen, kept = other, other.weight
        total += (k + 1) * (chosen.weight + 3 * kept)
    return total + state.items[-1].matrix.size


def test_a_view_reads_writes_and_draws_as_python_does():
    seen, expected = state(), state()
    view, function = View(seen), compiled(change)
    kind = view.kind

    @intrinsic
    def at(typing, address):
        return kind(address), lambda context, builder, signature, values: values[0]

    assert compiled(lambda address: function(at(address)))(view.address) == change(expected)
    for found, wanted in zip(seen.items, expected.items, strict=True):
        np.testing.assert_array_equal(found.matrix, wanted.matrix)
    assert seen.rng.random() == expected.rng.random()


@pytest.mark.parametrize("matrix", [np.ones(3), np.ones((2, 3), int), np.ones((3, 2)).T])
def test_an_array_of_another_type_is_refused(matrix):
    given = state()
    given.items[1] = given.items[1]._replace(matrix=matrix)
    with pytest.raises(TypeError, match="in place of an array"):
        View(given)
