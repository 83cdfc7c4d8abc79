"""A Design as plain JSON and named arrays, and back, for the saved fit.

Only the classes and fields listed here are ever built from a file. The list *is* the format: a
field that an older format lacks takes its default, and a renamed one needs a translation.
"""

from typing import Any

import numpy as np
from scipy import sparse

from hetgen import families, priors
from hetgen.design import types
from hetgen.errors import InputError
from hetgen.results.saving.field_types import require_types
from hetgen.results.saving.format_1 import with_family, with_stated_records
from hetgen.results.summaries.idata import stored_name

_FIELDS: dict[type, str] = {
    types.Design: "traits terms residual log_linear factors proportional tails weights counts "
    "rows reference classes options notes parent_groups",
    types.ParentGroups: "labels shares effects base",
    types.Trait: "name y fixed unit family offset",
    types.Coefficients: "matrix columns groups prior_mean prior_sd basis",
    types.Basis: "to_user from_user log_det origin scale groups records",
    families.Gaussian: "",
    families.Poisson: "",
    families.Censored: "bounds",
    families.Ordinal: "categories fixed prior_mean prior_sd",
    types.Term: "name kind structure effects prior scaled tails basis",
    types.Structure: "kind levels inverse log_det diagonal parents shares mendelian genotyped",
    types.Effect: "name trait target index value column slope",
    types.CovariancePrior: "variances joint",
    types.Tails: "nu index labels",
    types.Factor: "name part column levels index alpha",
    types.StatedRecords: "labels log_linear slopes assumed",
    priors.Fixed: "value",
    priors.Flat: "",
    priors.FlatSD: "",
    priors.FlatLog: "",
    priors.Uniform: "lower upper",
    priors.ScaledInverseChiSquared: "df scale",
    priors.InverseGamma: "shape scale",
    priors.Gamma: "shape rate",
    priors.HalfNormal: "scale",
    priors.HalfStudentT: "df scale",
    priors.InverseSquare: "",
    priors.Grid: "values",
    priors.InverseWishart: "df scale",
    priors.LKJ: "eta",
}
_CLASSES = {cls.__name__: cls for cls in _FIELDS}


def encode(value: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    """``value`` as JSON. Each array goes into ``arrays`` under its path, as in ``traits.0.y``."""

    def inner(key: object, part: Any) -> Any:
        return encode(part, stored_name(f"{path}.{key}" if path else str(key)), arrays)

    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"type": "array", "name": path}
    if sparse.issparse(value):
        parts = ("shape", "data", "indices", "indptr")
        return {"type": "csr", **{name: inner(name, getattr(value, name)) for name in parts}}
    if isinstance(value, dict):
        return {"type": "map", "items": {key: inner(key, part) for key, part in value.items()}}
    if isinstance(value, tuple | list):
        return [inner(position, part) for position, part in enumerate(value)]
    if type(value) in _FIELDS:
        fields = {name: inner(name, getattr(value, name)) for name in _FIELDS[type(value)].split()}
        return {"type": type(value).__name__, **fields}
    return value.item() if isinstance(value, np.generic) else value


def decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of `encode`."""
    if isinstance(node, list):
        return tuple(decode(part, arrays) for part in node)
    if not isinstance(node, dict):
        return node
    kind = node["type"]
    if kind == "array":
        return arrays[node["name"]]
    if kind == "map":
        return {key: decode(part, arrays) for key, part in node["items"].items()}
    if kind == "csr":
        return _matrix(*(decode(node[x], arrays) for x in ("shape", "data", "indices", "indptr")))
    cls = _CLASSES[kind]
    fields = {name: decode(node[name], arrays) for name in _FIELDS[cls].split() if name in node}
    require_types(cls, fields)
    try:
        return cls(**fields)
    except InputError as error:
        raise ValueError(f"its priors are inconsistent: {error}".rstrip(".")) from error


def restore(node: Any, arrays: dict[str, np.ndarray], version: int) -> types.Design:
    """The Design in a file of this format, checked."""
    if version > 1:
        design = decode(node, arrays)
        _require(isinstance(design, types.Design), "contents")
    else:
        labels, rows = (decode(node["classes"][name], arrays) for name in ("labels", "rows"))
        unstated = {"type": "StatedRecords"}
        traits = [with_family(trait) for trait in node["traits"]]
        design = decode(
            {**node, "traits": traits, "reference": unstated, "classes": unstated}, arrays
        )
        validate(design)
        _indices(rows, (len(labels),), 0, design.n, "classes")
        _texts(labels, "classes")
        design = with_stated_records(design, labels, rows)
    validate(design)
    for records in (design.reference, design.classes):
        _stated(records, design)
    return design


def validate(design: types.Design) -> None:
    """Raise ValueError unless every shape agrees and every index is in range.

    Compiled code does not check its indices, so nothing from a file reaches it before this.
    `decode` has checked the type of each field, but not what the arrays hold.
    """
    n, count = design.n, len(design.traits)
    _require(n > 0 and count > 0, "records")
    _indices(design.rows, (n,), 0, 2**62, "rows")
    _indices(design.counts, (n,), 1, 2**40, "counts")
    _numbers(design.weights, (n,), "weights")
    _require((design.weights > 0).all(), "weights")
    _prior(design.residual, count)
    _tails(design.tails, n)
    for trait in design.traits:
        _trait(trait, n)
    for coefficients in design.log_linear.values():
        _coefficients(coefficients, n)
    for factor in design.factors:
        _texts(factor.levels, "variance factors")
        _indices(factor.index, (n,), 0, len(factor.levels), "variance factors")
    if (groups := design.parent_groups) is not None:
        _parent_groups(groups, design.genetic)
    for term in design.terms:
        size = len(term.structure.levels)
        _structure(term.structure)
        _prior(term.prior, len(term.effects))
        _tails(term.tails, size)
        if term.basis is not None:
            _numbers(term.basis, (len(term.effects),) * 2, "coordinates")
        for effect in term.effects:
            _require(effect.trait in range(count), "effects")
            _indices(effect.index, (n,), -1, size, "levels of the effects")
            _numbers(effect.value, (n,), "effects")


def _matrix(shape: Any, data: Any, indices: Any, indptr: Any) -> sparse.csr_array:
    rows, columns = shape
    _numbers(data, (len(data),), "sparse matrices")
    _indices(indices, (len(data),), 0, columns, "sparse matrices")
    _indices(indptr, (rows + 1,), 0, len(data) + 1, "sparse matrices")
    _require((np.diff(indptr) >= 0).all(), "sparse matrices")
    return sparse.csr_array((data, indices, indptr), shape=shape)


def _trait(trait: types.Trait, n: int) -> None:
    _numbers(trait.y, (n,), "responses")
    _coefficients(trait.fixed, n)
    _numbers(trait.known_mean, (n,), "offsets")
    _require(trait.family.is_valid(trait.y), "categories, counts or censoring bounds")


def _coefficients(x: types.Coefficients, n: int) -> None:
    size = len(x.columns)
    _require(x.matrix.shape == (n, size), "regressors")
    _indices(x.groups, (size,), 0, 2**31, "regressors")
    for values in (x.prior_mean, x.prior_sd):
        _numbers(values, (size,), "priors")
    if (basis := x.basis) is not None:
        for matrix in (basis.to_user, basis.from_user):
            _require(matrix.shape == (size, size), "coordinates")
        for values in (basis.origin, basis.scale, basis.groups, basis.records):
            _numbers(values, (size,), "coordinates")


def _stated(records: types.StatedRecords, design: types.Design) -> None:
    size = len(records.labels)
    _require(size > 0, "classes")
    for part, x in design.log_linear.items():
        _numbers(records.log_linear[part], (size, len(x.columns)), "classes")
    for term in design.terms:
        if term.name in records.slopes:
            _numbers(records.slopes[term.name], (size, len(term.effects)), "classes")


def _structure(x: types.Structure) -> None:
    size = len(x.levels)
    _texts(x.levels, "levels")
    _require(size > 0 and len(set(x.levels)) == size, "levels")
    _require(x.inverse.shape == (size, size), "relationships")
    _numbers(x.diagonal, (size,), "relationships")
    if x.genotyped is not None:
        _indices(x.genotyped, (len(x.genotyped),), 0, size, "genotyped animals")
    if x.kind == "pedigree" or x.parents is not None or x.genotyped is not None:
        # Parents come before their offspring.
        _indices(x.parents, (size, 2), -1, np.arange(size)[:, None], "parents")
        _numbers(x.mendelian, (size,), "Mendelian variances")


def _parent_groups(groups: types.ParentGroups, term: types.Term | None) -> None:
    _require(term is not None, "parent groups")
    assert term is not None
    _numbers(groups.shares, (len(term.structure.levels), len(groups.labels)), "parent groups")
    _indices(
        np.array(groups.effects), (len(groups.effects),), 0, len(term.effects), "parent groups"
    )


def _prior(prior: types.CovariancePrior, size: int) -> None:
    _require(size > 0 and len(prior.variances) == size, "priors")
    if isinstance(prior.joint, np.ndarray):
        _numbers(prior.joint, (size, size), "priors")
    elif isinstance(prior.joint, priors.InverseWishart):
        _require(len(prior.joint.scale) == size, "priors")


def _tails(tails: types.Tails | None, members: int) -> None:
    if tails is not None:
        _texts(() if tails.labels is None else tails.labels, "clusters")
        clusters = members if tails.labels is None else len(tails.labels)
        _indices(tails.index, (members,), 0, clusters, "clusters")


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"its {what} are inconsistent")


def _numbers(x: Any, shape: tuple[int, ...], what: str) -> None:
    _require(isinstance(x, np.ndarray) and x.dtype.kind in "fi" and x.shape == shape, what)


def _indices(x: Any, shape: tuple[int, ...], first: int, end: Any, what: str) -> None:
    _numbers(x, shape, what)
    _require(not x.size or (x.dtype.kind == "i" and ((x >= first) & (x < end)).all()), what)


def _texts(values: Any, what: str) -> None:
    _require(np.ndim(values) == 1 and all(isinstance(value, str) for value in values), what)
