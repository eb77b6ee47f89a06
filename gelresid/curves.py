"""Estimated densities and distribution functions, as the user holds them."""

from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gelresid import checks, limits
from gelresid.arguments import Ends
from gelresid.display import Card, number
from gelresid.distribution.bands import Limits, quantile_limits
from gelresid.distribution.estimator import Estimator
from gelresid.distribution.influence import TERMS, CurveInfluence
from gelresid.distribution.target import Target
from gelresid.exceptions import ConvergenceWarning, InputError, warn
from gelresid.numerics.arrays import FloatArray, frozen
from gelresid.numerics.parallel import Seed
from gelresid.smoothing.kernels import get_kernel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 512
_MOST_POINTS = 4096


def read_numbers(values: ArrayLike, label: str) -> FloatArray:
    """Insist on numbers, and not too many."""
    limits.check_length(values, limits.MAX_POINTS, "points", "Ask for fewer at a time.")
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} must be numbers, not {values!r:.60}.") from error


def read_points(points: ArrayLike, label: str) -> FloatArray:
    """Insist on a number or a flat list of them."""
    found = np.atleast_1d(read_numbers(points, label))
    if found.ndim > 1 or np.isnan(found).any():
        raise InputError(f"{label} must be a flat list of numbers, with no NaN.")
    return found


def read_levels(q: ArrayLike) -> FloatArray:
    """Insist on probabilities."""
    levels = read_numbers(q, "q")
    if not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"q must lie between 0 and 1, not {q!r:.60}: 0.9 is the 90th centile.")
    return levels


def _sides(ends: FloatArray) -> dict[str, FloatArray]:
    return {"lower": ends[0], "upper": ends[1]}


class KernelEstimate(Card):
    """What a density and a distribution function share. Call it to evaluate it anywhere.

    Intervals and bands allow for the estimated parameters, the weights and smoothing bias. They
    are centred on a bias-corrected estimate, and so are not ``values`` plus or minus a multiple
    of ``bse``.

    Attributes
    ----------
    bandwidth : float
        The ``b`` of ``k(x/b)/b``; 0 for a step function.
    support : (float, float)
        The interval that holds all the estimate's probability; an end may be infinite.
    kernel : str
    order : int
    weighted, bias_correct, proper : bool
    label : str
        The variable that is described.
    """

    _derivative: ClassVar[int]
    _noun: ClassVar[str]

    def __init__(
        self,
        target: Target,
        points: ArrayLike | None = None,
        kernel: str = "gaussian",
        order: int = 4,
        bandwidth: float | str = "auto",
        bias_correct: bool = False,
        proper: bool = True,
        support: Ends | None = None,
    ) -> None:
        smoother = get_kernel(kernel, order)
        self._given = None if points is None else read_points(points, "points")
        self._estimator = Estimator.choose(
            target,
            self._derivative,
            smoother,
            bandwidth=bandwidth,
            support=support,
            bias_correct=bias_correct,
            proper=proper,
        )
        self._target, self._curve = target, self._estimator.curve
        self.bandwidth = self._curve.bandwidth
        self.support = (float(self._curve.support.low), float(self._curve.support.high))
        self.kernel, self.order, self.label = smoother.name, smoother.order, target.label
        self.weighted, self.bias_correct, self.proper = target.weighted, bias_correct, proper
        if not target.fit.convergence.converged:
            warn(f"This {self._noun} comes from a fit that did not converge.", ConvergenceWarning)

    @overload
    def __call__(self, points: float) -> float: ...
    @overload
    def __call__(self, points: ArrayLike) -> FloatArray: ...
    def __call__(self, points: ArrayLike) -> float | FloatArray:
        """Evaluate at a number or an array of any shape.

        Parameters
        ----------
        points : float or array

        Returns
        -------
        float or array
            In the shape of ``points``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.residual_cdf()([-5, 0]).round(2)
        array([0.03, 0.49])
        """
        where = read_numbers(points, "points")
        return self._estimator(where.ravel(), self.proper).reshape(where.shape)[()]

    @cached_property
    def points(self) -> FloatArray:
        """The points asked for, or else a grid over the data that skips long empty stretches."""
        if self._given is not None:
            return frozen(self._given)
        values = self._curve.values
        if not self.bandwidth:
            points = np.unique(values)
        else:
            reach = min(self._curve.kernel.reach(), 4.0)
            margin = reach * self.bandwidth
            points = np.linspace(values.min() - margin, values.max() + margin, _GRID)
            if points[1] - points[0] > self.bandwidth * reach / 12:
                points = self._curve.lattice(int(16 / reach), reach)[0]
        kept = np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).round()
        points = points[kept.astype(int)]
        return frozen(self._with_breaks(points) if self.bandwidth else points)

    def _with_breaks(self, grid: FloatArray) -> FloatArray:
        """End a grid at the support, and add the points at each jump and just before it."""
        jumps = self._estimator.jumps
        if not len(jumps) and not self._curve.support.bounded:
            return grid
        jumps = jumps[(grid[0] <= jumps) & (jumps <= grid[-1])]
        before = jumps - 1e-9 * (grid[-1] - grid[0])
        return np.unique(np.r_[self._curve.support.clip(grid), jumps, before])

    @cached_property
    def values(self) -> FloatArray:
        """The estimate at ``points``."""
        return frozen(self(self.points))

    @cached_property
    def _influence(self) -> CurveInfluence:
        self._target.check_variance_theory()
        return CurveInfluence(self._estimator, self.points)

    @cached_property
    def bse(self) -> FloatArray:
        """The standard errors of ``values``."""
        return frozen(self._influence.errors)

    def _frame(self, columns: dict[str, FloatArray]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=pd.Index(self.points, name=self.label), copy=True)

    def _limits_at(self, points: FloatArray) -> Limits:
        self._target.check_variance_theory()
        return Limits(self._estimator, points, self.proper)

    @cached_property
    def _limits(self) -> Limits:
        return self._limits_at(self.points)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give pointwise intervals, as columns ``lower`` and ``upper`` indexed by ``points``.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.residual_cdf([0]).conf_int().round(2).to_numpy()
        array([[0.46, 0.52]])
        """
        return self._frame(_sides(self._limits.pointwise(checks.level(alpha))))

    def conf_band(self, alpha: float = 0.05, seed: Seed = None) -> pd.DataFrame:
        """Give a band that covers all ``points`` at once; ``seed`` fixes its simulation.

        Parameters
        ----------
        alpha : float
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            With columns ``lower`` and ``upper``, indexed by ``points``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.residual_cdf([-5, 0, 5]).conf_band(seed=0).round(1).loc[0].tolist()
        [0.5, 0.5]
        """
        return self._frame(_sides(self._limits.band(checks.level(alpha), seed)))

    def variance_decomposition(self) -> pd.DataFrame:
        """Split the variance at each point into the paper's terms.

        Returns
        -------
        DataFrame
            ``kernel``: the variance if the parameters were known and the rows unweighted.
            ``parameters`` and ``covariance``: what estimating the parameters adds, by itself and
            through its covariance with the kernel term. ``weighting``: the gain from the implied
            probabilities, never positive. ``total``: their sum, the square of ``bse``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> terms = res.residual_cdf([0]).variance_decomposition().iloc[0]
        >>> round(float(terms.weighting / terms.kernel), 1)
        -0.7
        """
        terms = dict(zip(TERMS, self._influence.variance_terms, strict=True))
        return self._frame(terms | {"total": self.bse**2})

    def integrated_variance(self) -> pd.Series:
        """Integrate each column of :meth:`variance_decomposition` over ``points``.

        Returns
        -------
        Series

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.residual_density().integrated_variance().index.tolist()
        ['kernel', 'parameters', 'covariance', 'weighting', 'total']
        """
        terms = self.variance_decomposition().sort_index()
        means = terms.rolling(2).mean().iloc[1:]
        return means.mul(np.diff(terms.index), axis=0).sum(skipna=False)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate ``points``, ``values``, ``bse`` and the pointwise intervals.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.residual_density().to_frame().columns.tolist()
        ['points', 'values', 'bse', 'lower', 'upper']
        """
        columns = {"points": self.points, "values": self.values, "bse": self.bse}
        return pd.DataFrame(columns | {k: v.to_numpy() for k, v in self.conf_int(alpha).items()})

    def plot(
        self, ax: "Axes | None" = None, *, band: bool = True, alpha: float = 0.05, **style: object
    ) -> "Axes":
        """Draw the estimate with its simultaneous band; ``style`` goes to matplotlib's ``plot``.

        Unless ``points`` were given, far tails are left out so that the body can be read.

        Parameters
        ----------
        ax : Axes, optional
        band : bool
            Whether to draw the band.
        alpha : float
        **style
            Such as ``color`` and ``label``.

        Returns
        -------
        Axes

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.residual_density().plot().get_ylabel()
        'density'
        """
        from gelresid.report import plots

        points = np.sort(self._given) if self._given is not None else self._window()
        values, edges = self(points), None
        if band and self._target.fit.convergence.converged:
            edges = _sides(self._limits_at(points).band(checks.level(alpha), 0))
        style.setdefault("label", "weighted" if self.weighted else "unweighted")
        style.setdefault("drawstyle", "default" if self.bandwidth else "steps-post")
        labels = (self.label, self._noun, f"{100 * (1 - alpha):g}% band")
        ax = plots.draw_curve(ax, points, values, edges, labels, style)
        if not self._target.fit.convergence.converged:
            plots.mark_failed(ax)
        return ax

    def _window(self) -> FloatArray:
        sample, margin = self._target.sample, min(self._curve.kernel.reach(), 2.0) * self.bandwidth
        low = max(sample.values[0], min(sample.quantile(0.02), sample.centre - 5 * sample.scale))
        high = min(sample.values[-1], max(sample.quantile(0.98), sample.centre + 5 * sample.scale))
        if not self.bandwidth:
            margin = (high - low) / 50
        return self._with_breaks(np.linspace(low - margin, high + margin, 400))

    def _card(self) -> tuple[str, dict[str, str]]:
        smoothing = f"{self.kernel}, order {self.order}" if self.bandwidth else "none (steps)"
        facts = {
            "weights": "implied probabilities" if self.weighted else "none",
            "kernel": smoothing,
            "bandwidth": number(self.bandwidth),
            "form": ("proper" if self.proper else "raw") + ", bias corrected" * self.bias_correct,
        }
        if self._curve.support.bounded:
            facts["support"] = " to ".join(map(number, self.support))
        if count := len(self._estimator.jumps):
            facts["jumps"] = f"at {checks.counted(count, 'value')}"
        if not self._target.fit.convergence.converged:
            facts["warning"] = "the fit did NOT converge"
        return f"{self._noun.capitalize()} of {self.label}", facts


class Density(KernelEstimate):
    """An estimated density; see :class:`KernelEstimate` for its members."""

    _derivative = 0
    _noun = "density"


class DistributionFunction(KernelEstimate):
    """An estimated distribution function, with the members of :class:`KernelEstimate`."""

    _derivative = -1
    _noun = "distribution function"

    @property
    def atoms(self) -> FloatArray:
        """The repeated values at which the estimate keeps a jump."""
        return frozen(self._estimator.jumps.copy())

    @overload
    def quantile(self, q: float) -> float: ...
    @overload
    def quantile(self, q: ArrayLike) -> FloatArray: ...
    def quantile(self, q: ArrayLike) -> float | FloatArray:
        """Invert the proper form of the estimate, at one level or an array of them.

        Parameters
        ----------
        q : float or array
            Levels between 0 and 1.

        Returns
        -------
        float or array
            In the shape of ``q``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.residual_cdf().quantile([0.1, 0.9]).round(1)
        array([-3.3,  3.2])
        """
        levels = read_levels(q)
        return self._estimator.function.quantile(levels.ravel()).reshape(levels.shape)[()]

    def quantile_conf_int(self, q: ArrayLike, alpha: float = 0.05) -> pd.DataFrame:
        """Give Woodruff's intervals for quantiles, as ``lower`` and ``upper`` indexed by ``q``.

        A side is infinite where the sample has too few rows beyond the quantile to bound it.

        Parameters
        ----------
        q : float or array
        alpha : float

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.residual_cdf().quantile_conf_int(0.9).round(1).to_numpy()
        array([[2.9, 3.6]])
        """
        levels = read_levels(q).ravel()
        self._target.check_variance_theory()
        ends = quantile_limits(self._estimator, levels, checks.level(alpha))
        return pd.DataFrame(_sides(ends), index=pd.Index(levels, name="q"))
