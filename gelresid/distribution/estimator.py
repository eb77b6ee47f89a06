"""A kernel estimate of a target with every choice made: kernel, bandwidth, support and atoms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gelresid.distribution import edges
from gelresid.distribution.correction import corrected_weights
from gelresid.distribution.target import Target
from gelresid.exceptions import InputError
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.atoms import Atoms, JumpCurve
from gelresid.smoothing.curve import Curve
from gelresid.smoothing.kernels import Kernel
from gelresid.smoothing.support import WHOLE_LINE, Support

# The bandwidth of the intervals' centre over that of the estimate, by derivative. A selector
# oversmooths in some small samples, and a distribution function pays little for a narrow kernel.
NARROWER = {0: 0.9, -1: 0.6}
# A density may turn faster beside a bound than anywhere else, as a lognormal one does. Estimated
# values keep the wider kernel: their error there outweighs the bias, and grows as it narrows.
_NARROWER_AT_A_BOUND = 0.7


@dataclass(frozen=True)
class Estimator:
    """A density (``derivative`` 0) or a distribution function (-1).

    ``curve`` has every row, and those at ``atoms`` are taken out of it to make jumps. ``known`` is
    the support that the user gave; that of ``curve`` may also end at an atom.
    """

    target: Target
    curve: Curve
    derivative: int
    atoms: Atoms | None = None
    known: Support = WHOLE_LINE

    @classmethod
    def choose(
        cls,
        target: Target,
        derivative: int,
        kernel: Kernel,
        *,
        bandwidth: float | str,
        support: object,
        bias_correct: bool,
        proper: bool,
    ) -> "Estimator":
        """Check the user's choices, make the rest, and warn of what the estimate cannot follow."""
        known = bounds = edges.read_support(support, target)
        atoms = None
        if derivative < 0:
            atoms = edges.find_atoms(target, rounding=isinstance(bandwidth, str) or bandwidth == 0)
        if atoms is not None and bandwidth != 0 and not atoms.rows.all():
            bounds = edges.closed_by_atoms(known, target, atoms)
        width = target.bandwidth(bandwidth, kernel, derivative, atoms, bounds)
        if width * kernel.width > 10 * (bounds.high - bounds.low):
            raise InputError(
                f"A bandwidth of {width:g} is far wider than the support, ({bounds.low:g}, "
                f"{bounds.high:g}). Use a smaller one."
            )
        if bias_correct:
            weights = corrected_weights(target, kernel, width, derivative)
        else:
            weights = (target.positive_probs if proper and not width else target.probs,)
        values = target.values
        # The correction expands the kernel in each value, which a mirror's kink would spoil.
        if len(weights) == 1:
            values = bounds.mirror(values) if width else bounds.clip(values)
        curve = Curve(values, weights, kernel, width, bounds)
        at_an_end = derivative == 0 and curve.cut and np.ptp(values) > 0
        if at_an_end and not target.estimated:
            curve = replace(curve, step=target.sample.step)
        if width and not (derivative == 0 and edges.warn_of_atoms(target)):
            edges.suggest_support(target, bounds, atoms)
            if at_an_end:
                edges.check_ends(target, curve)
        return cls(target, curve, derivative, atoms, known)

    @cached_property
    def function(self) -> Curve | JumpCurve:
        """Give the estimate as a function on the whole line."""
        if self.atoms is None or not self.curve.bandwidth:
            return self.curve
        return JumpCurve.of(self.curve, self.atoms)

    def __call__(self, points: FloatArray, proper: bool) -> FloatArray:
        return (self.function.proper if proper else self.function.raw)(points, self.derivative)

    @cached_property
    def debiased(self) -> "Estimator":
        """Give a somewhat less smoothed estimate, less an estimate of its smoothing bias."""
        curve, factor = self.curve, NARROWER[self.derivative]
        if curve.cut and not self.target.estimated:
            factor = min(factor, _NARROWER_AT_A_BOUND)
        width = curve.bandwidth * factor
        return replace(self, curve=replace(curve, kernel=curve.kernel.debiased, bandwidth=width))

    @cached_property
    def pilot(self) -> tuple[Kernel, float]:
        """Give the kernel and bandwidth that show how the estimate moves with the values."""
        curve = self.curve
        if curve.bandwidth:
            return curve.kernel, curve.bandwidth
        return self.target.pilot(self.atoms, curve.support)

    @cached_property
    def steps(self) -> "Estimator":
        """Give the step form of a distribution function, which has no smoothing bias."""
        values, probs = self.curve.support.clip(self.target.values), self.target.positive_probs
        return replace(
            self, curve=replace(self.curve, values=values, weights=(probs,), bandwidth=0.0)
        )

    @cached_property
    def jumps(self) -> FloatArray:
        """Give the places of the jumps at atoms."""
        return np.zeros(0) if self.atoms is None else self.curve.support.clip(self.atoms.values)

    @cached_property
    def jump_errors(self) -> FloatArray:
        """Give the standard errors of those places, which move with the parameters."""
        errors = np.zeros(len(self.jumps))
        if self.atoms is not None and self.target.estimated:
            rows = self.atoms.rows
            np.fmax.at(errors, self.atoms.slots[rows], self.target.value_errors[rows])
        return errors
