"""Tests of restrictions that compare minima, or examine the score at the restricted one."""

from typing import Any

import numpy as np

from gelresid.estimation import asymptotics
from gelresid.estimation.criteria import Criterion, Profile
from gelresid.estimation.diagnosis import flat_parameters
from gelresid.estimation.fit import Fit
from gelresid.estimation.newton import Run
from gelresid.estimation.restrictions import Region
from gelresid.exceptions import ConvergenceError, IdentificationError
from gelresid.inference.outcomes import HypothesisTest, chi_squared
from gelresid.inference.path import Path
from gelresid.inference.wald import read_null
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

NAMES = {
    "lr": "Likelihood ratio test",
    "lm": "Lagrange multiplier test",
    "ar": "Anderson-Rubin test",
    "k": "Score (K) test",
}


def criterion_for(fit: Fit, kind: str) -> Criterion:
    """Give the fit's own criterion, or for weak identification the GEL one of its carrier."""
    if kind in ("lr", "lm"):
        return fit.criterion
    return Profile(fit.problem, fit.method.carrier, fit.method.adjustment(fit.sampling.size))


def degrees_of_freedom(fit: Fit, region: Region, kind: str) -> int:
    """Count what a test restricts."""
    return (len(fit.problem.names) if kind == "ar" else fit.region.n_free) - region.n_free


def statistic_at(path: Path, run: Run | None, values: FloatArray, kind: str) -> float:
    """Give a statistic from the minimum under a null, which is None if that is infeasible."""
    fit = path.fit
    if run is None:
        return np.inf
    if kind == "ar":
        return fit.statistic(run.point.value)
    if kind != "lr":
        return _score_statistic(path, run, path.region(values), kind) / fit.sampling.overlap
    if run.point.value < fit.value - 1e-6 * (1 + fit.value):
        names, basis = fit.problem.parameters.names, fit.problem.parameters.basis
        start = dict(zip(names, (basis @ run.point.params).round(10).tolist(), strict=True))
        raise ConvergenceError(
            "The criterion is lower under the restriction than at the estimate, which is "
            f"therefore only a local minimum. Fit again with start_params={start}."
        )
    return fit.statistic(run.point.value - fit.value)


def _score_statistic(path: Path, run: Run, region: Region, kind: str) -> float:
    """Weigh the score by the plain Jacobian (LM) or by one that is independent of it (K)."""
    criterion, point = path.criterion, run.point
    if flat := set(flat_parameters(run, criterion, path.fit.region)) & set(region.fixed):
        name = criterion.problem.parameters.names[min(flat)]
        raise IdentificationError(
            f"The moments are flat in {name!r} under this null, so its score is zero whatever the "
            "data. Use lr_test() or ar_test()."
        )
    held = flat_parameters(run, criterion, region) + [
        region.bounds[i].position for i in run.resting
    ]
    held = [position for position in held if position not in region.fixed]
    free = path.fit.region.directions_holding(held)
    if point.inner is None:
        information = run.local.information
    else:
        counts = criterion.frequencies
        jacobian = point.units.jacobian(counts if kind == "lm" else point.inner.tilt)
        information = jacobian.T @ linalg.invert(point.units.cross(counts)) @ jacobian
    inverse = linalg.invert(free.T @ information @ free)
    statistic = float(asymptotics.quadratic(inverse, run.local.gradient @ free))
    if not statistic > -1e-8:
        raise IdentificationError(
            "The Jacobian lacks rank under this null. Use lr_test() or ar_test()."
        )
    return statistic


def restriction_test(fit: Fit, spec: Any, kind: str) -> HypothesisTest:
    """Test linear restrictions, minimising over the parameters that they leave free."""
    region, hypothesis, null = read_null(fit, spec)
    region.enter(fit.params)
    path = Path(fit, criterion_for(fit, kind), hypothesis.matrix)
    statistic = statistic_at(path, path.minimum(hypothesis.values), hypothesis.values, kind)
    null += ", and the moment conditions hold" * (kind == "ar")
    return chi_squared(NAMES[kind], null, statistic, degrees_of_freedom(fit, region, kind))
