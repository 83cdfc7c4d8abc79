"""What REML climbs: the restricted likelihood, less the priors of any random variance factors."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hetgen import mme
from hetgen.engines.reml.derivatives import Derivatives
from hetgen.engines.reml.layout import ParameterLayout
from hetgen.engines.reml.local_coordinates import LocalCoordinates, layout_coordinates
from hetgen.engines.reml.shrinkage import NormalPrior
from hetgen.engines.reml.system import Solution, System

# The weight of a penalty on each record's average residual variance over its own. It stops a
# class whose variance belongs at zero near a millionth of the average, while C is still accurate.
_GUARD = 1e-12


@dataclass(frozen=True, eq=False)
class Objective:
    """The objective at ``theta``. Each part is computed when it is first asked for."""

    layout: ParameterLayout
    system: System
    equations: mme.Equations
    prior: NormalPrior
    restriction: np.ndarray | None
    theta: np.ndarray

    def at(self, theta: np.ndarray) -> "Objective":
        return replace(self, theta=theta)

    @cached_property
    def solution(self) -> Solution:
        dispersion = self.system.dispersion(self.layout.values(self.theta))
        return Solution(self.system, self.equations, dispersion)

    @cached_property
    def value(self) -> float:
        # A trial step may overflow; the search then tries a shorter one.
        with np.errstate(all="ignore"):
            try:
                likelihood = self.solution.log_likelihood
            except np.linalg.LinAlgError:
                return math.nan
            value = likelihood - self.levels @ (self.prior.precision @ self.levels) / 2
            value -= self._guards.sum()
        return value if math.isfinite(value) else math.nan

    @property
    def levels(self) -> np.ndarray:
        """The levels of the random factors, about their prior mean."""
        return self.theta[self.prior.places] - self.prior.mean

    @cached_property
    def coordinates(self) -> LocalCoordinates:
        return layout_coordinates(self.layout, self.theta, self.restriction)

    @cached_property
    def score(self) -> np.ndarray:
        score = self.derivatives.score()
        score[self.prior.places] -= self.prior.precision @ self.levels
        if "residual" in self.layout.regressors:
            balance = self._variances * self._guards.mean(axis=0)
            x = self.layout.regressors["residual"]
            score[self.layout.places["residual"]] += (x.T @ (self._guards - balance)).T
        return score

    @cached_property
    def data_information(self) -> np.ndarray:
        """The average information, with more curvature where a random level is low.

        The likelihood can level off as a level falls. The average information omits the curvature
        of that, about −½·score, without which ξ can run off to infinity.
        """
        information, places = self.derivatives.average_information(), self.prior.places
        information[places, places] += np.maximum(-self.prior.precision @ self.levels, 0) / 2
        return information

    @property
    def information(self) -> np.ndarray:
        return self._with_prior(self.data_information.copy())

    @property
    def complete_information(self) -> np.ndarray:
        return self._with_prior(self.derivatives.complete_information())

    @cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.layout, self.theta, self.solution)

    @cached_property
    def _variances(self) -> np.ndarray:
        """Each record's residual variance over the average, apart from its known weight."""
        variances = self.solution.dispersion.sd**2 * self.layout.design.weights[:, None]
        return variances / variances.mean(axis=0)

    @property
    def _guards(self) -> np.ndarray:
        return _GUARD / self._variances

    def _with_prior(self, information: np.ndarray) -> np.ndarray:
        information[np.ix_(self.prior.places, self.prior.places)] += self.prior.precision.toarray()
        return information
