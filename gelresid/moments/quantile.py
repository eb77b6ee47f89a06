"""The moments of a quantile regression, with a smooth step in place of the indicator."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gelresid.exceptions import UnsupportedError
from gelresid.expressions.expression import Exact, Expression
from gelresid.expressions.jets import Jet, chain
from gelresid.moments.blocks import Instrumented
from gelresid.moments.problem import Problem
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
class Quantile(Instrumented):
    """Instruments times a smooth step in the residual, less ``level``.

    The step is normal, or with ``spreads`` Student's, and these then scale each row's bandwidth. A
    fit chooses ``bandwidth`` if it is None, and until then the moments are those of the mean.
    ``plug_in`` is the bandwidth beside which it counts as narrow. With ``by_density`` the standard
    errors rest on an estimate of the residuals' density, and otherwise on the moments' Jacobian at
    the wider of the two bandwidths.
    """

    residual: Expression
    left: Expression
    level: float
    bandwidth: float | None
    plug_in: float | None = None
    by_density: bool = False
    spreads: FloatArray | None = None

    def at_bandwidth(
        self,
        bandwidth: float,
        plug_in: float | None = None,
        by_density: bool = False,
        spreads: FloatArray | None = None,
    ) -> "Quantile":
        """Give the moments with a bandwidth."""
        step: Callable[[Jet], Jet] = _NormalStep(self.level, bandwidth)
        if spreads is not None:
            step = _StudentStep(self.level, bandwidth * spreads)
        expression = replace(self.residual, root=Exact(step, (self.residual.root,)))
        chosen = replace(self, plug_in=plug_in, by_density=by_density, spreads=spreads)
        return replace(chosen, expression=expression, bandwidth=bandwidth)

    @property
    def bandwidths(self) -> FloatArray:
        """Give each row's bandwidth."""
        assert self.bandwidth is not None
        return self.bandwidth * (
            np.ones(self.residual.size) if self.spreads is None else self.spreads
        )

    @property
    def of_the_mean(self) -> Instrumented:
        """Give the residual itself times the instruments."""
        return Instrumented(self.residual, self.instruments, pooled=self.pooled)

    def fits_exactly(self, params: FloatArray) -> bool:
        return self.of_the_mean.fits_exactly(params)


def quantile_of(problem: Problem) -> Quantile | None:
    """Give a model's quantile moments, if it has any."""
    return first if problem.blocks and isinstance(first := problem.blocks[0], Quantile) else None


def with_first(problem: Problem, block: Instrumented) -> Problem:
    """Put other moments in the place of a model's first block."""
    return replace(problem, blocks=(block, *problem.blocks[1:]))


def is_rough(problem: Problem) -> bool:
    """Tell whether a quantile's bandwidth is so small that the criterion is nearly a staircase."""
    block = quantile_of(problem)
    return block is not None and (block.bandwidth or np.inf) < _STAIRCASE * (block.plug_in or 0.0)


def require_smooth(problem: Problem, wanted: str) -> None:
    """Refuse what minimises or curves a criterion with too many steps for that."""
    if (block := quantile_of(problem)) and is_rough(problem):
        least = _STAIRCASE * (block.plug_in or 0.0)
        raise UnsupportedError(
            f"{wanted} needs a smooth criterion, and at so small a quantile_bandwidth it is close "
            f"to a staircase. Use 'auto', or at least {1.05 * least:.2g}."
        )
