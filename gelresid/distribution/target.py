"""A variable whose distribution is wanted, with the probabilities that weight it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation.fit import Fit, shrink_probabilities
from gelresid.exceptions import (
    BandwidthWarning,
    DataWarning,
    GELWarning,
    InputError,
    UnsupportedError,
    warn,
)
from gelresid.expressions.expression import Expansion, Expression
from gelresid.expressions.validation import require_defined
from gelresid.formula.equation import Equation
from gelresid.numerics.arrays import BoolArray, FloatArray
from gelresid.numerics.differences import has_jump
from gelresid.smoothing.atoms import Atoms
from gelresid.smoothing.bandwidths import SELECTORS, select_bandwidth
from gelresid.smoothing.kernels import Kernel, get_kernel
from gelresid.smoothing.sample import Sample
from gelresid.smoothing.support import WHOLE_LINE, Support


@dataclass(frozen=True)
class Target:
    """An expression at the estimates, under the implied probabilities or the ordinary ones.

    ``centred`` says that absorbed effects have taken the values' means out, as an intercept would.
    """

    fit: Fit
    expression: Expression
    values: FloatArray
    label: str
    weighted: bool
    centred: bool = False

    @classmethod
    def of_residual(cls, fit: Fit, equation: Equation, weighted: bool) -> "Target":
        """Take an equation's residual, and warn if its distribution is not that of the errors."""
        if equation.caveat:
            warn(equation.caveat, DataWarning)
        target, sweep = cls.of(fit, equation.residual, equation.label, weighted), equation.sweep
        return replace(target, centred=True) if sweep and sweep.centred else target

    @classmethod
    def of(cls, fit: Fit, expression: Expression, label: str, weighted: bool) -> "Target":
        """Evaluate an expression, which must be finite in every row."""
        fit, expression = fit.for_expression(expression, wanted := f"The expression {label!r}")
        values = require_defined(expression, fit.params, wanted)
        return cls(fit, expression, values, label, bool(weighted))

    @property
    def probs(self) -> FloatArray:
        """Give the rows' probabilities, which for CUE and GMM may be negative."""
        return self.fit.row_probs if self.weighted else self.fit.sampling.base_probs

    @cached_property
    def positive_probs(self) -> FloatArray:
        """Give the probabilities, shrunk until none is negative."""
        return shrink_probabilities(self.probs, self.fit.sampling.base_probs)

    @cached_property
    def expansion(self) -> Expansion:
        """Give the derivatives in the parameters, where first-order theory takes them."""
        return self.expression.at(self.fit.regular.params)

    @cached_property
    def has_variance(self) -> bool:
        """Tell whether the fit converged, and flat parameters act here too only through squares."""
        fit = self.fit
        if not fit.flat:
            return fit.convergence.converged
        beside = np.abs(self.expansion.gradient[fit.flat]).max(axis=1)
        at_zero = np.abs(self.expression.at(fit.params).gradient[fit.flat]).max(axis=1)
        return bool((at_zero <= 1e-2 * beside).all())

    @property
    def estimated(self) -> bool:
        """Tell whether the values depend on estimated parameters."""
        directions = self.fit.regular.directions
        if not self.expression.root.inputs or not directions.shape[1]:
            return False
        return bool((directions.T @ self.expansion.gradient).any())

    @cached_property
    def value_errors(self) -> FloatArray:
        """Give the standard error that estimating the parameters leaves in each value."""
        if not self.estimated:
            return np.zeros(len(self.values))
        fit, gradient = self.fit.regular, self.expansion.gradient
        variances = (gradient * (fit.plain.sigma @ gradient)).sum(axis=0).clip(0)
        return np.sqrt(variances * fit.hac_factor / fit.sampling.effective_size)

    @property
    def _dependent(self) -> bool:
        return self.fit.sampling.clustered or self.fit.sampling.smoothing is not None

    def _kish_size(self, probs: FloatArray) -> float:
        copies = self.fit.sampling.copies
        return 1 / float(probs @ (probs if copies is None else probs / copies))

    @cached_property
    def size(self) -> float:
        """Give the number of independent, equally weighted rows that the sample is worth."""
        if self._dependent and np.ptp(self.values):
            return self.sample.size
        return self._kish_size(self.positive_probs)

    @cached_property
    def sample(self) -> Sample:
        """Give the sample, worth fewer observations for uneven weights and for dependence."""
        size = self._kish_size(self.positive_probs)
        sample = Sample.of(self.values, self.positive_probs, size)
        if not self._dependent:
            return sample
        return Sample(sample.values, sample.probs, max(size / self._design_effect(sample), 2.0))

    def _sample_without(self, rows: BoolArray) -> Sample:
        probs = self.positive_probs[~rows]
        return Sample.of(self.values[~rows], probs, self.size * probs.sum())

    def _design_effect(self, sample: Sample) -> float:
        """Measure how dependence inflates the variance of the detail that a bandwidth governs."""
        sampling, base = self.fit.sampling, self.fit.sampling.base_probs
        angles = (self.values - sample.centre) / sample.scale * sample.size ** (1 / 9)
        waves = np.array([np.cos(angles), np.sin(angles)])
        waves -= (waves @ base)[:, None]
        shares = sampling.to_units(waves) / sampling.extents.sum()
        independent = (waves * base) ** 2 / (1.0 if sampling.copies is None else sampling.copies)
        return max(float((shares**2).sum() * sampling.lr_scale / independent.sum()), 1.0)

    def _select(
        self, selector: str, kernel: Kernel, derivative: int, atoms: Atoms | None, support: Support
    ) -> float:
        """Run a selector on the rows that are not at atoms.

        Estimation error shifts and blurs an edge, which is no roughness of the true density. So
        the selector judges the estimate only beyond two standard errors of a value from each end.
        """
        sample = self.sample if atoms is None else self._sample_without(atoms.rows)
        if support.bounded:
            error = np.sqrt(self.fit.sampling.base_probs @ np.nan_to_num(self.value_errors) ** 2)
            low, high = support.low + 2 * error, support.high - 2 * error
            support = Support(min(low, sample.quantile(0.3)), max(high, sample.quantile(0.7)))
        return select_bandwidth(selector, sample, kernel, derivative, support)

    def pilot(
        self, atoms: Atoms | None = None, support: Support = WHOLE_LINE
    ) -> tuple[Kernel, float]:
        """Give a kernel and bandwidth for the density that a step function's variance needs."""
        kernel = get_kernel("gaussian", 4)
        return kernel, self._select("plugin", kernel, 0, atoms, support)

    def check_variance_theory(self) -> None:
        """Refuse values that jump with the parameters, and warn if the model is in doubt."""
        if self.expression.numerical and self.fit.convergence.converged:
            variances = self.fit.plain.sigma.diagonal().clip(0) / self.fit.sampling.effective_size
            if has_jump(
                lambda move: self.expression.values(self.fit.params + move), variances**0.5
            ):
                raise UnsupportedError(
                    f"{self.label!r} jumps with the parameters inside a function, where its effect "
                    "on the standard error cannot be seen. Write the event with < or > instead."
                )
        if self.fit.method.cov_type == "misspecified" and self.fit.df_overid:
            warn(
                "The standard errors of densities, distribution functions and expectations assume "
                "that the moment conditions hold; cov_type='misspecified' covers only params.",
                GELWarning,
            )

    def bandwidth(
        self,
        wanted: Any,
        kernel: Kernel,
        derivative: int,
        atoms: Atoms | None,
        support: Support = WHOLE_LINE,
    ) -> float:
        """Choose a bandwidth for the rows that are not at atoms, or check a given one."""
        discrete = atoms is not None and atoms.rows.all()
        if isinstance(wanted, str):
            if discrete:
                checks.choice(wanted, SELECTORS, "bandwidth, if it is not a number,")
                return 0.0
            chosen = self._select(wanted, kernel, derivative, atoms, support)
        elif (chosen := checks.finite(wanted, "bandwidth")) < 0 or chosen == derivative == 0:
            raise InputError(
                f"bandwidth must be positive, not {wanted!r}; only a distribution function takes "
                "0, which gives its step form."
            )
        if discrete:
            return 0.0
        if chosen:
            self._doubt_bandwidth(chosen, kernel, derivative)
        return chosen

    def _doubt_bandwidth(self, bandwidth: float, kernel: Kernel, derivative: int) -> None:
        """Warn of a kernel narrower than the error in the values, or than the gaps between them."""
        size = self.fit.sampling.nobs
        count = self.fit.directions.shape[1] if self.expression.root.inputs else 0
        if not count and derivative < 0:
            return
        least = max(0.3 * np.sqrt(count / size), 0.1 * size**-0.25 * (derivative == 0))
        least = (least if count else 2 / size) / kernel.width
        # The standard deviation bounds the robust scale, and needs no sorting.
        spread = float(self.values[:: max(len(self.values) // 20_000, 1)].std())
        if bandwidth >= least * spread or bandwidth >= (least := least * self.sample.scale):
            return
        cause = "the estimation error in the values" if count else "the gaps between the values"
        warn(
            f"A bandwidth of {bandwidth:.3g} is small beside {cause}, so the conditions behind "
            f"the estimate and its intervals are in doubt. Use {least:.3g} or more.",
            BandwidthWarning,
        )
