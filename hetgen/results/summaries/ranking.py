"""What breeding values say about selection: the top animals, the trend, and re-ranking."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hetgen.design.coordinates import user_effects
from hetgen.design.draws import Draws, Moments
from hetgen.design.group_values import with_groups
from hetgen.design.types import Design, Structure
from hetgen.errors import InputError, some, suggest
from hetgen.pedigree.graph import generations
from hetgen.results.records.residuals import sum_by
from hetgen.results.summaries.summary import interval_ends, parts
from hetgen.results.summaries.tables import animal_ids, effect_suffixes, genetic_term
from hetgen.tables import as_labels

_ALL = slice(None)


class Evaluation(Protocol):
    """A fit, or a REML or BLUP result."""

    def breeding_values(self) -> pd.DataFrame: ...


def top_probability(
    design: Design, draws: Draws, k: int, among: Iterable[Any] | None, lowest: bool, effect: str
) -> pd.Series:
    """The share of draws in which each animal is one of the k best candidates."""
    ids = animal_ids(design)
    positions = candidates(ids, among, k, "k")
    blocks = (x if not lowest else -x for x in _blocks(design, draws, effect, positions))
    probability = pd.Series(shares_in_top(blocks, k), ids[positions], name="probability")
    return probability.sort_values(ascending=False, kind="stable")


def candidates(ids: pd.Index, among: Iterable[Any] | None, k: int, option: str) -> np.ndarray:
    """The positions of the animals to choose k from."""
    positions = np.arange(len(ids)) if among is None else _locate(ids, among)
    if not (isinstance(k, int | np.integer) and 1 <= k <= len(positions)):
        raise InputError(
            f"{option} must be a whole number from 1 to {len(positions):,}, not {k!r}."
        )
    return positions


def shares_in_top(blocks: Iterable[np.ndarray], k: int) -> np.ndarray:
    """From draws (S, animals), the share in which each animal is one of the k highest."""
    wins = np.zeros(())
    for block in blocks:
        best = np.argpartition(-block, k - 1, axis=1)[:, :k]
        wins = wins + np.bincount(best.ravel(), minlength=block.shape[1])
    return wins * k / wins.sum()


def among_kept(moments: Moments, positions: np.ndarray) -> np.ndarray:
    """Where these animals stand among those whose draws were kept."""
    found = pd.Index(moments.kept).get_indexer(pd.Index(positions))
    if (found < 0).any():
        raise InputError(
            f"This needs the draws of {(found < 0).sum():,} animals for which, to save memory, the "
            "fit kept only a mean and an SD. Name the animals of interest when fitting, with "
            "animals=[...], and ask about those."
        )
    return found


def genetic_trend(
    design: Design, draws: Draws, by: pd.Series | None, effect: str, prob: float
) -> pd.DataFrame:
    """The mean breeding value of each group of animals, summarised over the draws."""
    structure, ends = genetic_term(design).structure, interval_ends(prob)
    if by is None:
        groups = pd.Series(_generations(structure), name="generation")
        positions = np.arange(len(groups))
    else:
        groups = _one_value_each(by)
        positions = _locate(animal_ids(design), groups.index)
    index, labels = pd.factorize(groups, sort=True)
    sizes = np.bincount(index)
    moments = draws.moments.get(genetic_term(design).name)
    if by is None and moments is not None and moments.trend is not None:
        means = moments.trend[..., _effect_position(design, effect)].reshape(-1, len(sizes))
    else:
        blocks = _blocks(design, draws, effect, positions)
        means = np.concatenate([sum_by(block, index, len(sizes)) for block in blocks]) / sizes
    columns = {"animals": sizes, "estimate": means.mean(axis=0), "sd": means.std(axis=0)}
    columns["lower"], columns["upper"] = np.quantile(means, ends, axis=0)
    return pd.DataFrame(columns, pd.Index(labels, name=groups.name or "group"))


def reranking(
    first: Evaluation,
    second: Evaluation,
    *,
    share: float = 0.1,
    among: Iterable[Any] | None = None,
    effect: str = "ebv",
) -> pd.DataFrame:
    """How far two evaluations disagree: over all animals, and in the top and the bottom.

    The top and the bottom are chosen under ``second``, as in Kizilkaya & Tempelman (2005).

    Parameters
    ----------
    first, second
        Two results with breeding values: from sampling, REML or BLUP.
    share
        The share of the animals that makes up the top, and likewise the bottom.
    among
        The ids of the animals to rank. By default, all that both results have.
    effect
        The column of ``breeding_values()`` to use, such as ``"ebv_maternal"``.

    Returns
    -------
    pandas.DataFrame
        ``rank_correlation`` is Spearman's within the group, ``overlap`` the share of the group
        that ``first`` puts there too, ``mean_rank_change`` the mean number of places moved, and
        ``largest_change`` the largest difference in breeding value.

    Examples
    --------
    >>> hg.reranking(fit, robust, share=0.1).loc["top", "overlap"]
    """
    if not 0 < share <= 0.5:
        raise InputError(f"share must be above 0 and at most 0.5, not {share!r}.")
    both = paired_values(first, second, among, effect)
    ranks, size = both.rank(method="first"), max(round(share * len(both)), 1)
    members = {
        "all": ranks > 0,
        "top": ranks > len(both) - size,
        "bottom": ranks <= size,
    }
    rows = {}
    for name, inside in members.items():
        group = inside["second"]
        rows[name] = {
            "animals": group.sum(),
            "rank_correlation": both[group].corr(method="spearman").iloc[0, 1],
            "overlap": inside["first"][group].mean(),
            "mean_rank_change": (ranks["first"] - ranks["second"])[group].abs().mean(),
            "largest_change": (both["first"] - both["second"])[group].abs().max(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("group")


def paired_values(
    first: Evaluation, second: Evaluation, among: Iterable[Any] | None, effect: str
) -> pd.DataFrame:
    """The columns ``first`` and ``second``, for the animals that both evaluations have."""
    tables = {"first": first.breeding_values(), "second": second.breeding_values()}
    for table in tables.values():
        _position(effect, [name for name in table.columns if name.startswith("ebv")])
    both = pd.concat({key: table[effect] for key, table in tables.items()}, axis=1, join="inner")
    if among is not None:
        both = both.iloc[_locate(both.index, among)]
    if len(both) < 2:
        raise InputError("The two evaluations have fewer than two animals in common.")
    return both


def _position(effect: str, names: list[str]) -> int:
    if effect not in names:
        raise InputError(f"There is no breeding value {effect!r}. {suggest(effect, names)}")
    return names.index(effect)


def _effect_position(design: Design, effect: str) -> int:
    return _position(effect, [f"ebv{suffix}" for suffix in effect_suffixes(design)])


def _locate(ids: pd.Index, wanted: Iterable[Any]) -> np.ndarray:
    labels = pd.unique(as_labels([wanted] if isinstance(wanted, str) else list(wanted)))
    positions = ids.get_indexer(pd.Index(labels, dtype=object))
    if (positions < 0).any():
        raise InputError(f"These animals have no breeding value: {some(labels[positions < 0])}.")
    return positions


def _blocks(
    design: Design, draws: Draws, effect: str, positions: np.ndarray
) -> Iterator[np.ndarray]:
    """The draws (S, animals) of one genetic effect, some at a time."""
    name, j = genetic_term(design).name, _effect_position(design, effect)
    if moments := draws.moments.get(name):
        kept = among_kept(moments, positions)
        return (moments.draws[at][:, kept, j] for at in parts(moments.draws))
    places = parts(draws.values.effects[name])
    return (reported(design, draws, at, positions)[..., j] for at in places)


def reported(
    design: Design, draws: Draws, at: tuple[int, slice], animals: np.ndarray | slice = _ALL
) -> np.ndarray:
    """Some draws of the breeding values (S, animals, k), in the user's coordinates."""
    term, values = genetic_term(design), draws.values
    log_linear = {part: x[at] for part, x in values.log_linear.items()}
    own = values.effects[term.name][at][:, animals]
    total = with_groups(design, own, values.b[at], log_linear, animals)
    return user_effects(design, term, total, log_linear)


def _generations(structure: Structure) -> np.ndarray:
    """0 for a founder, and otherwise one more than the later parent."""
    if structure.parents is None:
        raise InputError(
            "Without a pedigree there are no generations. Pass by=, a Series of birth years "
            "indexed by id."
        )
    return generations(structure.parents).astype(int)


def _one_value_each(by: Any) -> pd.Series:
    if not isinstance(by, pd.Series) or by.isna().all():
        raise InputError(
            'by must be a Series indexed by id, such as table.set_index("id")["year"].'
        )
    pairs = pd.DataFrame({"id": as_labels(by.index), "value": by.array}).dropna().drop_duplicates()
    if pairs["id"].duplicated().any():
        twice = pairs["id"][pairs["id"].duplicated()].unique()
        raise InputError(f"by gives these animals more than one value: {some(twice)}.")
    return pd.Series(pairs["value"].array, pairs["id"], name=by.name)
