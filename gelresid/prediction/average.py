"""Averages over rows of the outcome's mean or quantile, with what their errors depend on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gelresid.estimation.fit import Fit
from gelresid.expressions.transformation import Transformation
from gelresid.numerics.arrays import FloatArray

# Rows under some values of their regressors, and a factor for each row.
Scenario = tuple[Transformation, FloatArray]


@dataclass(frozen=True)
class Average:
    """The average ``value`` of a number that has its own value in each of some ``rows``.

    ``gradient`` is in the solver's parameters. ``smeared`` is each fitted row's centred
    contribution through its residual, which a quantile does not use.
    """

    value: float
    rows: FloatArray
    gradient: FloatArray
    smeared: FloatArray | float = 0.0

    @classmethod
    def undefined(cls, fit: Fit) -> "Average":
        """Give an average that does not exist."""
        return cls(np.nan, np.full(1, np.nan), fit.params * np.nan, np.nan)

    def __sub__(self, other: "Average") -> "Average":
        return Average(
            self.value - other.value,
            self.rows - other.rows,
            self.gradient - other.gradient,
            self.smeared - other.smeared,
        )


class Location(Protocol):
    """The feature of the outcome's distribution that a fit describes: its mean, or a quantile."""

    @property
    def fit(self) -> Fit:
        """Give the fit."""

    @property
    def name(self) -> str:
        """Name the feature, as in 'mean' or '0.9 quantile'."""

    @property
    def probs(self) -> FloatArray:
        """Give the probabilities with which the fitted rows are averaged."""

    @property
    def scale(self) -> float:
        """Give the spread of the residuals."""

    def average(self, scenarios: Sequence[Scenario]) -> Average:
        """Average a sum of scenarios over the fitted rows, or over one that stands for them all."""

    def covariance(self, averages: Sequence[Average]) -> FloatArray:
        """Give the covariance of several averages."""
