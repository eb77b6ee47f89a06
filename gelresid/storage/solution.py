"""A fit's solution in the user's coordinates, so that a file does not depend on the solver's."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gelresid.data.serial import Smoothing
from gelresid.estimation import conditioning, coordinates
from gelresid.estimation.carriers import Carrier, CressieRead
from gelresid.estimation.constraints import Bound, Constraints
from gelresid.estimation.fit import Convergence, Fit, Minimum
from gelresid.estimation.method import Method
from gelresid.exceptions import GELError, StorageError
from gelresid.formula.hypotheses import Hypothesis, read_curve
from gelresid.formula.parameters import Parameters
from gelresid.moments.quantile import saved_settings, with_saved_settings
from gelresid.moments.specification import BuiltModel


def smoothing_pair(smoothing: Smoothing | None) -> list[Any] | None:
    """Give a kernel and its bandwidth as a list."""
    return None if smoothing is None else [smoothing.kernel, smoothing.bandwidth]


def _sizes(fit: Fit) -> list[int]:
    return [fit.sampling.n_rows, fit.sampling.n_units]


def _equations(region: Constraints) -> list[Any]:
    # Releases that know only linear equations refuse a third item, but would ignore a new key.
    curves = [[curve.text for curve in region.nonlinear]] if region.nonlinear else []
    return [region.equations.matrix, region.equations.values, *curves]


def _region(parameters: Parameters, saved: dict[str, Any]) -> Constraints:
    matrix, values, *rest = saved["equations"]
    (texts,) = rest or [[]]
    try:
        curves = tuple(read_curve(text, parameters.names) for text in texts)
    except GELError as error:
        raise StorageError(
            f"A saved constraint cannot be read, so the file has been altered: {error}"
        ) from error
    bounds = tuple(Bound(*bound) for bound in saved["bounds"])
    return Constraints(parameters, Hypothesis(matrix, values), bounds, curves)


def _centred(fit: Fit) -> list[Any] | None:
    """Give the estimate and any first step with their intercepts measured from their origins."""
    parameters = fit.problem.parameters
    points = (fit.params, fit.params if fit.first_step is None else fit.first_step)
    return [parameters.basis @ point for point in points] if parameters.origins else None


def describe_solution(fit: Fit) -> dict[str, Any]:
    """Give all that is saved of a fit."""
    problem, carrier = fit.problem, fit.method.carrier
    method = {
        name: getattr(fit.method, name)
        for name in ("family", "adjust", "cov_type", "maxiter", "tol")
    }
    return {
        "names": problem.parameters.names,
        "moments": problem.names,
        "method": method,
        "gamma": carrier.gamma if type(carrier) is CressieRead else None,
        "equations": _equations(fit.region),
        "bounds": [[bound.position, bound.side, bound.value] for bound in fit.region.bounds],
        "smoothing": smoothing_pair(fit.sampling.smoothing),
        **saved_settings(problem),
        "estimates": fit.estimates,
        "multipliers": fit.multipliers @ problem.basis,
        "value": fit.value,
        "convergence": asdict(fit.convergence),
        "held": fit.held,
        "first_step": None
        if fit.first_step is None
        else problem.parameters.to_user(fit.first_step),
        "centred": _centred(fit),
        "two_stage": fit.two_stage,
        "jackknife": fit.jackknife,
        "notes": fit.notes,
        "sizes": _sizes(fit),
    }


def _convergence(saved: dict[str, Any]) -> Convergence:
    minima = tuple(Minimum(**minimum) for minimum in saved.get("minima", ()))
    return replace(Convergence(**saved), minima=minima)


def restore_solution(built: BuiltModel, saved: dict[str, Any], carrier: Any) -> Fit:
    """Put a saved solution on a rebuilt model."""
    parameters, problem = built.problem.parameters, built.problem
    if saved["names"] != parameters.names:
        raise ValueError("its parameters do not match its formula")
    region, (point, first_step) = (
        _region(parameters, saved),
        (saved["estimates"], saved["first_step"]),
    )
    if saved.get("centred"):
        problem, (point, first) = coordinates.centred(problem, region.restricted), saved["centred"]
        first_step = None if first_step is None else first
    params = parameters.to_solver(point)
    problem = with_saved_settings(problem, saved)
    problem = conditioning.rebased(
        problem, params, [problem.names.index(n) for n in saved["moments"]]
    )
    if saved["smoothing"]:
        problem = replace(
            problem, sampling=problem.sampling.smoothed(Smoothing(*saved["smoothing"]))
        )
    carrier = carrier if saved["gamma"] is None else CressieRead(saved["gamma"])
    if not isinstance(carrier, Carrier):
        raise StorageError("functions['carrier'] must be the Carrier that the fit used.")
    return Fit(
        problem,
        Method(carrier=carrier, **saved["method"]),
        region.anchored(params),
        params,
        saved["estimates"],
        np.linalg.solve(problem.basis.T, saved["multipliers"]),
        saved["value"],
        _convergence(saved["convergence"]),
        saved["held"],
        None if first_step is None else parameters.to_solver(first_step),
        saved["two_stage"],
        saved["notes"],
        jackknife=saved.get("jackknife"),
    )


def require_solved(fit: Fit, sizes: list[int] | None) -> None:
    """Check that the saved solution solves the rebuilt model, which has the user's functions."""
    if (sizes is not None and sizes != _sizes(fit)) or not _is_solved(fit):
        raise StorageError(
            "The saved solution does not solve the model as rebuilt. Pass the very functions that "
            "the fit used; if there were none, the file has been altered."
        )


def _is_solved(fit: Fit) -> bool:
    if not fit.region.meets_nonlinear(fit.params):
        return False
    if not fit.convergence.converged:
        return True
    if fit.singular:
        fit = replace(fit, problem=replace(fit.problem, sampling=fit.sampling.unclustered()))
    with np.errstate(all="ignore"):
        point = fit.objective.at(fit.params, fit.multipliers)
    same = point is not None and abs(point.value - fit.value) <= 1e-6 * (1 + fit.value)
    if same and point is not None and point.inner is not None:
        gap = (point.multipliers - fit.multipliers) @ point.dual.factor
        same = bool(gap @ gap <= 1e-8 * (1 + fit.value))
    return same
