"""Uncorrelated effects on one set of levels: ``(1 + x||g)`` and ``(1|g) + (0 + x|g)``.

Where no two effects are correlated they stay one term, with the identity as its known correlation
matrix. Otherwise each block of correlated effects becomes a term. The variances keep their names.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from hetgen.design.records import Records
from hetgen.design.regressors import quiet_regressors
from hetgen.design.terms import GENETIC, Gathered, Member, effect_name, plain
from hetgen.errors import InputError


def separate(terms: Sequence[Gathered], records: Records, observed: np.ndarray) -> list[Gathered]:
    """The same effects, in terms that each have one member for a trait's mean."""
    result = [part for term in terms for part in _separate(term, records, observed)]
    for first, second in combinations(result, 2):
        if first.name == second.name:
            raise InputError(f"Two random terms would both be named {first.name}. Rename a column.")
    return result


def _separate(term: Gathered, records: Records, observed: np.ndarray) -> list[Gathered]:
    on_mean = [member for member in term.members if member.target == "mean"]
    traits = {member.trait for member in on_mean}
    if len(traits) == len(on_mean) and all(member.part.correlated for member in on_mean):
        return [term]
    blocks = [x for member in on_mean for x in _blocks(member, records, observed)]
    _refuse_repeats(term, blocks)
    if len(blocks) == len(traits):
        return [term]
    alone = len(traits) == 1 and len(on_mean) == len(term.members)
    single = all(len(x.columns) == 1 and not x.part.second for x in blocks)
    one_weight = len(on_mean) == 1 or all(member.part.student is None for member in on_mean)
    if alone and single and one_weight:
        return [replace(term, members=[_merged(on_mean, blocks)], correlated=False)]
    if term.kind in GENETIC:
        raise InputError(
            f"The effects of {term.kind}() are either all correlated or all uncorrelated, so with "
            "several traits, a second parent or a variance formula, write one term with a single "
            f"bar: {term.kind}(1 + x|{on_mean[0].part.column}). You may then fix all of its "
            f"correlations, as in priors={{'corr_{term.name}_{term.name}_x': 0, ...}}."
        )
    return [_own_term(term, group) for group in _linked(term, blocks)]


def _blocks(member: Member, records: Records, observed: np.ndarray) -> Iterator[Member]:
    """The member, once for each set of its columns that it lets be correlated."""
    own = records.take(observed[:, member.trait])
    columns = quiet_regressors(member.part.slopes, own)[0].columns
    if not columns:
        raise InputError(f"({member.part.slopes}|{member.part.column}) has no effect.")
    for block in [columns] if member.part.correlated else zip(columns):
        yield replace(member, columns=block)


def _refuse_repeats(term: Gathered, blocks: list[Member]) -> None:
    for first, second in combinations(blocks, 2):
        repeated = set(first.columns) & set(second.columns)
        apart = plain(first.part.column) != plain(second.part.column)
        if first.trait == second.trait and (repeated or apart):
            raise InputError(
                f"The term {term.name} stands twice in one formula. Write correlated effects "
                "together, as in (1 + age|herd) or additive(id, maternal=dam), and uncorrelated "
                "ones as (1 + age||herd) or (1|herd) + (0 + age|herd)."
            )


def _merged(members: list[Member], blocks: list[Member]) -> Member:
    if len(members) == 1:
        return members[0]
    intercept = any(block.columns == ("Intercept",) for block in blocks)
    slopes = " + ".join([*(member.part.slopes for member in members), "1" if intercept else "0"])
    return replace(members[0], part=replace(members[0].part, slopes=slopes))


def _linked(term: Gathered, blocks: list[Member]) -> list[list[Member]]:
    """Blocks that share a column are one term, whose effects are correlated across traits."""
    groups: list[list[Member]] = []
    for block in blocks:
        met = [x for x in groups if any(set(block.columns) & set(other.columns) for other in x)]
        joined = [*(other for group in met for other in group), block]
        if len({other.trait for other in joined}) < len(joined):
            raise InputError(
                f"The effects of {term.name} are correlated in one trait's formula and not in "
                "another's. Write them alike, with | or with ||."
            )
        groups = [group for group in groups if group not in met] + [joined]
    return sorted(groups, key=lambda group: min(map(blocks.index, group)))


def _own_term(term: Gathered, blocks: list[Member]) -> Gathered:
    has_intercept = any("Intercept" in block.columns for block in blocks)
    name = effect_name(term.name, "Intercept" if has_intercept else blocks[0].columns[0])
    return replace(term, name=name, members=blocks)
