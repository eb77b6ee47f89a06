"""The smoothed moments of a quantile regression (Kaplan and Sun)."""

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


@dataclass(frozen=True)
class _Below:
    """The smoothed indicator of a negative residual, less the level."""

    level: float
    bandwidth: float

    def __call__(self, residual: Jet) -> Jet:
        z = residual.value / -self.bandwidth
        value = special.ndtr(z) - self.level
        if not residual.first:
            return Jet(value)
        slope = np.exp(-0.5 * z * z) / (-np.sqrt(2 * np.pi) * self.bandwidth)
        return chain(residual, value, slope, slope * z / self.bandwidth)


@dataclass(frozen=True)
class Quantile(Instrumented):
    """Instruments times ``Phi(-residual/bandwidth) - level``.

    A fit chooses ``plug_in``, the least bandwidth for the standard errors' Jacobian, and the
    bandwidth itself if that is None. Until then the moments are those of the mean.
    """

    residual: Expression
    left: Expression
    level: float
    bandwidth: float | None
    plug_in: float | None = None

    def at_bandwidth(self, bandwidth: float, plug_in: float | None = None) -> "Quantile":
        """Give the moments with a bandwidth."""
        root = Exact(_Below(self.level, bandwidth), (self.residual.root,))
        expression = replace(self.residual, root=root)
        return replace(self, expression=expression, bandwidth=bandwidth, plug_in=plug_in)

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


def for_slopes(problem: Problem) -> Problem | None:
    """Give the model whose Jacobian the standard errors use, if its own would be noise."""
    block = quantile_of(problem)
    if block is None or not (block.bandwidth or np.inf) < (block.plug_in or 0.0):
        return None
    return with_first(problem, block.at_bandwidth(block.plug_in or 0.0))
