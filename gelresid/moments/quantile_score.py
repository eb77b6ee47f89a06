"""The score of a quantile regression, with a smooth step in place of the indicator."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gelresid.expressions import box_cox, jets
from gelresid.expressions.expression import Exact, Expression
from gelresid.expressions.jets import Jet, chain
from gelresid.numerics.arrays import FloatArray

# Narrower than this share of the plug-in bandwidth, the criterion is close to a staircase.
_STAIRCASE = 0.25
#: So many rows with one outcome make a tie.
TIED = 10


@dataclass(frozen=True)
class _NormalStep:
    """The normal distribution function of minus the residual over a bandwidth, less the level."""

    level: float
    bandwidth: float

    def __call__(self, residual: Jet) -> Jet:
        z = residual.value / -self.bandwidth
        value = special.ndtr(z) - self.level
        if not residual.first:
            return Jet(value)
        slope = np.exp(-0.5 * z * z) / (-np.sqrt(2 * np.pi) * self.bandwidth)
        return chain(residual, value, slope, slope * z / self.bandwidth)


@dataclass(frozen=True, eq=False)
class _StudentStep:
    """The same with Student's t(4) law, scaled to unit variance, and a bandwidth for each row.

    A small cell's quantile can lie in a wide gap between two rows. A normal step is flat there to
    the last digit, while these tails still place it.
    """

    level: float
    bandwidths: FloatArray

    def __call__(self, residual: Jet) -> Jet:
        gaps, doubled = residual.value, 2 * self.bandwidths**2
        inverse = 1 / (gaps * gaps + doubled)
        root, flatness = np.sqrt(inverse), doubled * inverse
        value = 0.5 - self.level - gaps * root * (0.5 + 0.25 * flatness)
        if not residual.first:
            return Jet(value)
        slope = -0.75 * flatness * flatness * root
        return chain(residual, value, slope, -5 * slope * gaps * inverse)


@dataclass(frozen=True)
class QuantileScore:
    """A smooth step in an equation's ``residual``, less ``level``; ``left`` is its outcome.

    The step is normal, or with ``spreads`` Student's, and these then scale each row's bandwidth. A
    fit chooses ``bandwidth`` if it is None. ``plug_in`` is the bandwidth beside which it counts as
    narrow. With ``by_density`` the standard errors rest on an estimate of the residuals' density,
    and otherwise on the moments' Jacobian at the wider of the two bandwidths.
    """

    residual: Expression
    left: Expression
    level: float
    bandwidth: float | None
    plug_in: float | None = None
    by_density: bool = False
    spreads: FloatArray | None = None
    unit: Expression | None = None

    def at_bandwidth(
        self,
        bandwidth: float,
        plug_in: float | None = None,
        by_density: bool = False,
        spreads: FloatArray | None = None,
    ) -> "QuantileScore":
        """Give the score with other settings."""
        return replace(
            self, bandwidth=bandwidth, plug_in=plug_in, by_density=by_density, spreads=spreads
        )

    def without_units(self) -> "QuantileScore":
        """Divide a Box-Cox residual by its ``unit``, so that one bandwidth suits every power."""
        if (unit := box_cox.unit_of(self.residual)) is None:
            return self
        root = Exact(jets.divide, (self.residual.root, unit.root))
        return replace(self, residual=replace(self.residual, root=root), unit=unit)

    def scale(self, params: FloatArray) -> float:
        """Give the factor that puts the bandwidth in the units of the formula's residual."""
        return 1.0 if self.unit is None else float(self.unit.values(params)[0])

    def expression(self) -> Expression:
        """Give the score as a function of the parameters."""
        assert self.bandwidth is not None
        step: Callable[[Jet], Jet] = _NormalStep(self.level, self.bandwidth)
        if self.spreads is not None:
            step = _StudentStep(self.level, self.bandwidths)
        return replace(self.residual, root=Exact(step, (self.residual.root,)))

    @property
    def bandwidths(self) -> FloatArray:
        """Give each row's bandwidth."""
        assert self.bandwidth is not None
        return self.bandwidth * (
            np.ones(self.residual.size) if self.spreads is None else self.spreads
        )

    @property
    def least_smooth(self) -> float:
        """Give the bandwidth below which the criterion is nearly a staircase."""
        return _STAIRCASE * (self.plug_in or 0.0)

    @property
    def is_rough(self) -> bool:
        """Tell whether the bandwidth is below that."""
        return (self.bandwidth or np.inf) < self.least_smooth
