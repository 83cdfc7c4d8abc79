"""PyMC's own result as one of the models that `hetgen.compare` ranks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hetgen.design.types import Design
from hetgen.errors import InputError, some
from hetgen.fits.imported import groups
from hetgen.results.assessment import criteria
from hetgen.results.summaries.idata import SAMPLE_DIMS


@dataclass(frozen=True, eq=False)
class Observations:
    """What a model scores: ``count`` records, whose ``values`` are end to end if they are known."""

    count: int
    values: np.ndarray | None = None
    discrete: bool = False

    @classmethod
    def of(cls, design: Design) -> "Observations":
        values = np.repeat(design.y, design.counts, axis=0)
        return cls(len(values), values.ravel(), any(x.family.discrete for x in design.traits))

    def difference(self, other: "Observations") -> str | None:
        """Why two likelihoods are not of the same data, if they are not."""
        if self.count != other.count:
            return f"they score different records, {self.count:,} against {other.count:,}"
        if self.values is None or other.values is None:
            return None
        if self.discrete != other.discrete:
            return (
                "a model of discrete records gives probabilities and a continuous one densities, "
                "which are not on one scale"
            )
        ours, theirs = self.values, other.values
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, 1e-7, 0, equal_nan=True):
            coding = ", or number their categories differently" * self.discrete
            return (
                "their observed values differ, so they are of different records, in another order "
                f"or other units{coding}"
            )
        return None


class Scored:
    """A result's ``log_likelihood`` group. Several observed variables are put end to end."""

    def __init__(self, name: str, result: Any) -> None:
        self._posterior, found = (groups.group(result, x) for x in ("posterior", "log_likelihood"))
        if self._posterior.attrs.get("inference_library") == "hetgen":
            raise InputError(f"{name!r} holds the draws of a Fit. Give hg.compare the Fit itself.")
        if not found or any(x.dims[:2] != SAMPLE_DIMS for x in found.values()):
            raise InputError(
                f"{name!r} has no log_likelihood group by chain and draw. Add it with "
                "pm.compute_log_likelihood(idata, model=model); or, for a model from build() or "
                "to_pymc(), compare hg.from_pymc(idata, model)."
            )
        arrays = [x.to_numpy().reshape(*x.shape[:2], -1) for x in found.values()]
        self.pointwise = np.concatenate(arrays, axis=-1, dtype=float)
        if not np.isfinite(self.pointwise).all():
            raise InputError(f"The log likelihood of {name!r} is not finite in every draw.")
        count = self.pointwise.shape[-1]
        if count == 1:
            raise InputError(
                f"The log likelihood of {name!r}, in {some(found)}, is one number for all the "
                "records. LOO and WAIC need one for each."
            )
        criteria.without_ties(self.pointwise)
        observed, self.observations = groups.group(result, "observed_data"), Observations(count)
        if all(x in observed for x in found):
            values = [observed[x].to_numpy().ravel() for x in found]
            discrete = any(x.dtype.kind in "biu" for x in values)
            self.observations = Observations(count, np.concatenate(values, dtype=float), discrete)

    def loo(self) -> Any:
        parameters = (
            np.moveaxis(x.to_numpy().astype(float).reshape(*x.shape[:2], -1), 2, 0)
            for x in self._posterior.values()
            if x.dims[:2] == SAMPLE_DIMS and x.shape[:2] == self.pointwise.shape[:2]
        )
        finite = (x[np.isfinite(x).all(axis=(1, 2))] for x in parameters)
        return criteria.psis_loo(self.pointwise, np.arange(self.observations.count), finite)

    def waic(self) -> criteria.WAIC:
        return criteria.counted_waic(self.pointwise, np.ones(self.observations.count, int))
