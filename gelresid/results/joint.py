"""The joint density and distribution function of two residuals, as the user holds them."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gelresid import checks
from gelresid.curves import read_numbers
from gelresid.display import Card, number
from gelresid.distribution.joint import JointEstimator
from gelresid.exceptions import ConvergenceWarning, InputError, warn
from gelresid.numerics.arrays import FloatArray, frozen

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _pairs(points: ArrayLike, labels: tuple[str, str]) -> FloatArray:
    """Read pairs by position, or by name from a frame that names the residuals or equations."""
    columns = list(getattr(points, "columns", ()))
    for names in (list(labels), [label.removeprefix("resid_") for label in labels]):
        if set(names) <= set(columns):
            points = np.column_stack([cast(Any, points)[name] for name in names])
            break
    found = read_numbers(points, "points")
    if found.shape[-1:] != (2,) or np.isnan(found).any():
        raise InputError(
            f"points must be pairs of numbers, as in [[0, 0], [1, -1]], with no NaN; these have "
            f"shape {found.shape}."
        )
    return found


class JointEstimate(Card):
    """The joint density or distribution function of two residuals. Call it at any pairs.

    Attributes
    ----------
    labels : (str, str)
    bandwidth : (float, float)
    kernel : str
    order : int
    weighted, proper : bool
        A proper density is never negative and integrates to one. A proper distribution function
        is clipped to [0, 1], but not rearranged.

    Examples
    --------
    >>> from gelresid import GELModel, datasets
    >>> both = {"a": "retail ~ market", "b": "energy ~ market"}
    >>> res = GELModel(both, datasets.load("returns")).fit()
    >>> res.residual_cdf([[0, 0]], equation=["a", "b"]).values.round(2)
    array([0.2])
    """

    def __init__(self, estimator: JointEstimator, points: ArrayLike | None, proper: bool) -> None:
        self._estimator, first = estimator, estimator.targets[0]
        self._noun = "distribution function" if estimator.derivative else "density"
        self.labels = (first.label, estimator.targets[1].label)
        self._given = None if points is None else _pairs(points, self.labels).reshape(-1, 2)
        self.bandwidth = (float(estimator.bandwidths[0]), float(estimator.bandwidths[1]))
        self.kernel, self.order = estimator.kernel.name, estimator.kernel.order
        self.weighted, self.proper, self._converged = (
            first.weighted,
            proper,
            first.fit.convergence.converged,
        )
        if not self._converged:
            warn(f"This {self._noun} comes from a fit that did not converge.", ConvergenceWarning)

    def __call__(self, points: ArrayLike) -> FloatArray:
        """Evaluate at a pair, or at an array whose last axis holds pairs."""
        where = _pairs(points, self.labels)
        return self._estimator(where.reshape(-1, 2), self.proper).reshape(where.shape[:-1])[()]

    def _grid(self, count: int) -> FloatArray:
        """Cover the body of the residuals, leaving out far tails."""
        axes = []
        for target, width in zip(self._estimator.targets, self.bandwidth, strict=True):
            sample, margin = (
                target.sample,
                max(width * self._estimator.kernel.width, target.sample.scale / 5),
            )
            low, high = (sample.centre + np.array([-5, 5]) * sample.scale).clip(
                *sample.values[[0, -1]]
            )
            axes.append(np.linspace(low - margin, high + margin, count))
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    @cached_property
    def points(self) -> FloatArray:
        """The pairs asked for, one a row, or else a grid of 41 by 41."""
        return frozen(self._grid(41).reshape(-1, 2) if self._given is None else self._given)

    @cached_property
    def values(self) -> FloatArray:
        """The estimate at ``points``."""
        return frozen(self(self.points))

    def _check(self) -> None:
        for target in self._estimator.targets:
            target.check_variance_theory()

    @cached_property
    def bse(self) -> FloatArray:
        """The standard errors of ``values``, which allow for the parameters and the weights."""
        self._check()
        return frozen(self._estimator.errors(self.points))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give pointwise intervals, which allow for smoothing bias.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            With columns ``lower`` and ``upper``, indexed by the pairs.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> both = {"a": "retail ~ market", "b": "energy ~ market"}
        >>> res = GELModel(both, datasets.load("returns")).fit()
        >>> res.residual_cdf([[0, 0]], equation=["a", "b"]).conf_int().round(2).to_numpy()
        array([[0.16, 0.23]])
        """
        self._check()
        ends = self._estimator.limits(self.points, checks.level(alpha), self.proper)
        index = pd.MultiIndex.from_arrays(self.points.T, names=self.labels)
        return pd.DataFrame({"lower": ends[0], "upper": ends[1]}, index)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the two coordinates, ``values``, ``bse`` and the pointwise intervals.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> both = {"a": "retail ~ market", "b": "energy ~ market"}
        >>> res = GELModel(both, datasets.load("returns")).fit()
        >>> res.residual_density(equation=["a", "b"]).to_frame().shape
        (1681, 6)
        """
        table = self.conf_int(alpha).assign(values=self.values, bse=self.bse)
        return table[["values", "bse", "lower", "upper"]].reset_index()

    def plot(self, ax: "Axes | None" = None, **style: object) -> "Axes":
        """Draw the contours over the residuals.

        Parameters
        ----------
        ax : Axes, optional
        **style
            For matplotlib's ``contour``, such as ``levels``.

        Returns
        -------
        Axes

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> both = {"a": "retail ~ market", "b": "energy ~ market"}
        >>> res = GELModel(both, datasets.load("returns")).fit()
        >>> res.residual_density(equation=["a", "b"]).plot().get_xlabel()
        'resid_a'
        """
        from gelresid.report import contours, plots

        grid, residuals = self._grid(81), [target.values for target in self._estimator.targets]
        is_density = not self._estimator.derivative
        ax = contours.draw(ax, grid, self(grid), residuals, self.labels, is_density, style)
        if not self._converged:
            plots.mark_failed(ax)
        return ax

    def _card(self) -> tuple[str, dict[str, str]]:
        facts = {
            "weights": "implied probabilities" if self.weighted else "none",
            "kernel": f"{self.kernel}, order {self.order}"
            if any(self.bandwidth)
            else "none (steps)",
            "bandwidth": " and ".join(map(number, self.bandwidth)),
        }
        if not self._converged:
            facts["warning"] = "the fit did NOT converge"
        return f"Joint {self._noun} of {' and '.join(self.labels)}", facts
