"""Tests of restrictions that compare minima, or examine the score at the restricted one."""

from typing import Any

import numpy as np

from gelresid.estimation.asymptotics import orthogonalising_weights
from gelresid.estimation.carriers import CUE
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.dual import Weights
from gelresid.estimation.estimate import first_step_of
from gelresid.estimation.fit import Fit
from gelresid.estimation.flatness import flat_parameters
from gelresid.estimation.nonlinear_constraints import require_solvable
from gelresid.estimation.objectives import GELObjective, Objective
from gelresid.estimation.runs import Runs
from gelresid.exceptions import ConvergenceError, IdentificationError
from gelresid.inference.calibration import Calibration, LRStatistic
from gelresid.inference.nulls import Parallel, read_null
from gelresid.inference.restricted import RestrictedFits
from gelresid.inference.results import HypothesisTest, chi_squared
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

_RANK_TOLERANCE = 1e-12
NAMES = {
    "lr": "Likelihood ratio test",
    "lm": "Lagrange multiplier test",
    "ar": "Anderson-Rubin test",
    "k": "Score (K) test",
}


def criterion_for(fit: Fit, kind: str) -> Objective:
    """Give the fit's own criterion, or for weak identification the GEL one of its carrier."""
    if kind in ("lr", "lm"):
        return fit.objective
    return GELObjective(fit.problem, fit.method.carrier, fit.method.adjustment(fit.sampling.size))


def degrees_of_freedom(fit: Fit, region: Constraints, kind: str) -> int:
    """Count what a test restricts."""
    return (len(fit.problem.names) if kind == "ar" else fit.region.n_free) - region.n_free


def statistic_at(path: RestrictedFits, run: Runs | None, values: FloatArray, kind: str) -> float:
    """Give a statistic from the minimum under a null, which is None if that is infeasible."""
    fit = path.fit
    if run is None:
        return np.inf
    if kind == "ar":
        return fit.statistic(run.value)
    if kind != "lr":
        standardised = scores(path, run, values, kind)
        return float(standardised @ standardised)
    if run.value < fit.value - 1e-6 * (1 + fit.value):
        names, values = fit.problem.parameters.names, fit.problem.parameters.to_user(run.params)
        start = dict(zip(names, values.round(10).tolist(), strict=True))
        raise ConvergenceError(
            "The criterion is lower under the restriction than at the estimate, which is "
            f"therefore only a local minimum. Fit again with start_params={start}."
        )
    return fit.statistic(run.value - fit.value)


def scores(path: RestrictedFits, run: Runs, values: FloatArray, kind: str) -> FloatArray:
    """Give the standardised scores of the restrictions, net of the other parameters' scores.

    LM takes the criterion's gradient and the Jacobian of the standard errors. K, the LM statistic
    of Guggenberger and Smith, takes the Jacobian under the implied probabilities, which is
    independent of the mean of the moments however weak the instruments are.
    """
    problem, point = path.objective.problem, path.objective.at(run.params, run.multipliers)
    assert point is not None
    region = path.region(values).at(point.params)
    flat = flat_parameters(run, problem, path.fit.region)
    if tested := [problem.parameters.names[i] for i in flat if i in region.fixed]:
        raise IdentificationError(
            f"The moments are flat in {tested[0]!r} under this null, so its score is zero whatever "
            "the data. Use lr_test() or ar_test()."
        )
    resting = [region.bounds[number].position for number in region.active(run.params, run.step)]
    others = region.directions_holding(flat + resting)
    frame, nuisance = np.hstack([others, path.moves(point.params)]), others.shape[1]
    gradient, counts = run.gradient @ frame, point.frequencies
    if point.inner is None:
        factor = linalg.cholesky(frame.T @ run.information @ frame)
    else:
        factor = linalg.cholesky(point.units.cross(counts))
    if factor is None:
        raise _lacks_rank()
    whitener = linalg.invert_lower(factor) / np.sqrt(path.fit.sampling.lr_scale)
    if point.inner is None:
        return (whitener @ gradient)[nuisance:]
    carrier = point.dual.weights.carrier
    tilt = counts if kind == "lm" else Weights(point.units, counts, carrier, point.multipliers).tilt
    if kind == "lm" and path.fit.orthogonalised:
        tilt = orthogonalising_weights(point.units, counts)
    # Under the implied probabilities a linear model's Jacobian nears singularity as the parameters
    # grow. Its cross-product would lose twice as many digits as its QR decomposition does.
    jacobian = whitener @ point.units.jacobian(tilt) @ frame
    axes, upper = np.linalg.qr(jacobian)
    independent = np.abs(upper.diagonal()) > _RANK_TOLERANCE * np.linalg.norm(jacobian, axis=0)
    # In a just-identified model K is the whole of what the nuisance scores leave, at any rank.
    square = kind == "k" and len(jacobian) == len(independent)
    if not independent[: nuisance if square else None].all():
        raise _lacks_rank()
    if kind == "lm":
        return (linalg.invert_lower(upper.T) @ gradient)[nuisance:] / path.fit.sampling.lr_scale
    signs = np.where(upper.diagonal() < 0, -1.0, 1.0)
    return (signs * (whitener @ point.units.total(counts) @ axes))[nuisance:]


def _lacks_rank() -> IdentificationError:
    return IdentificationError(
        "The Jacobian lacks rank under this null. Use lr_test() or ar_test()."
    )


def restriction_test(
    fit: Fit, spec: Any, kind: str, calibration: Calibration | None = None
) -> HypothesisTest:
    """Test restrictions, minimising over the parameters that they leave free."""
    region, hypothesis, null = read_null(fit, spec)
    fit = fit.suited_to(region.restricted)
    start, family = region.enter(fit.params), Parallel(hypothesis)
    path = RestrictedFits(fit, criterion_for(fit, kind), family)
    require_solvable(fit.problem, region, [start])
    run = path.minimum(family.target)
    statistic = statistic_at(path, run, family.target, kind)
    null += ", and the moment conditions hold" * (kind == "ar")
    test = chi_squared(NAMES[kind], null, statistic, degrees_of_freedom(fit, region, kind))
    if calibration is None:
        return test
    params = _without_probabilities(path, region, family.target) if run is None else run.params
    return calibration.test(LRStatistic(fit, params, region), test)


def _without_probabilities(
    path: RestrictedFits, region: Constraints, values: FloatArray
) -> FloatArray:
    """Estimate under a null that no probabilities satisfy, so that signs can still be changed."""
    fit = path.fit
    if fit.problem.is_linear_iv and not region.nonlinear:
        return first_step_of(fit.problem, region, [region.enter(fit.params)])[0]
    if (
        run := RestrictedFits(fit, GELObjective(fit.problem, CUE), path.family).minimum(values)
    ) is None:
        raise ConvergenceError(
            "The moments are not finite under this null, so there is nothing to resample from. "
            "Test values at which the model is defined."
        )
    return run.params
