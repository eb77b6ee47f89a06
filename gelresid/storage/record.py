"""What a saved result holds: the model's arguments and data, and the solution.

Everything is in the user's coordinates, so that the file does not depend on the solver's.
"""

import os
import warnings
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import frames
from gelresid.data.serial import Smoothing
from gelresid.estimation import conditioning
from gelresid.estimation.carriers import Carrier, CressieRead
from gelresid.estimation.fit import Convergence, Fit
from gelresid.estimation.method import Method
from gelresid.estimation.region import Bound, Region
from gelresid.exceptions import DataWarning, GELError, GELWarning, StorageError, warn
from gelresid.formula.hypotheses import Hypothesis
from gelresid.moments.build import build_model
from gelresid.moments.specification import BuiltModel, Specification
from gelresid.storage import archive, codec


def _pair(smoothing: Smoothing | None) -> list[Any] | None:
    return None if smoothing is None else [smoothing.kernel, smoothing.bandwidth]


def _storable_data(data: Any) -> Any:
    """Give the data as they can be stored; a column of arbitrary objects is kept as text."""
    if frames.library_of(data) == "polars":
        data = frames.snapshot(data)
    if not isinstance(data, pd.DataFrame) or codec.storable(data):
        return data
    odd = [
        i
        for i in range(data.shape[1])
        if not codec.storable(data.iloc[:, i].reset_index(drop=True))
    ]
    data = data.copy()
    for position in odd:
        data.isetitem(position, data.iloc[:, position].astype(object).map(str))
    names = [*data.columns[odd]]
    if not codec.storable(data.index):
        data.index, names = data.index.map(str), [*names, "the index"]
    warn(f"The objects in {checks.listing(names)} can be saved only as text.", DataWarning)
    return data


def _model(spec: Specification) -> dict[str, Any]:
    return {
        "formula": spec.formula,
        "instruments": spec.instruments,
        "params": spec.params,
        "extra_moments": spec.extra_moments,
        "sampling": spec.sampling,
        "smoothing": _pair(spec.smoothing),
        "missing": spec.missing,
        "functions": list(spec.functions),
        "exog": spec.exog,
    }


def _solution(fit: Fit) -> dict[str, Any]:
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
        "equations": [fit.region.equations.matrix, fit.region.equations.values],
        "bounds": [[bound.position, bound.side, bound.value] for bound in fit.region.bounds],
        "smoothing": _pair(fit.sampling.smoothing),
        "estimates": fit.estimates,
        "multipliers": fit.multipliers @ problem.basis,
        "value": fit.value,
        "convergence": asdict(fit.convergence),
        "held": fit.held,
        "first_step": None if fit.first_step is None else problem.parameters.basis @ fit.first_step,
        "two_stage": fit.two_stage,
        "notes": fit.notes,
    }


def write_result(path: str | os.PathLike[str], built: BuiltModel, fit: Fit) -> None:
    """Save a fit with its model."""
    spec, carrier = built.specification, fit.method.carrier
    outside = built.equation.scope.borrowed | spec.functions | {"data": _storable_data(built.data)}
    if type(carrier) is not CressieRead:
        outside["carrier"] = carrier
    stored = {name: value for name, value in outside.items() if codec.storable(value)}
    needs = sorted(set(outside) - set(stored))
    polars = frames.library_of(built.data) == "polars"
    content = {
        "model": _model(spec),
        "stored": stored,
        "needs": needs,
        "polars": polars,
        "solution": _solution(fit),
    }
    encoder = codec.Encoder()
    archive.write_archive(path, encoder(content), encoder.arrays)


def read_result(path: Any, functions: dict[str, Any], trust: bool) -> tuple[BuiltModel, Fit]:
    """Rebuild the model, and put the saved solution back on it."""
    encoded, arrays = archive.read_archive(path)
    try:
        content = codec.decode(encoded, arrays)
        if lacking := [name for name in content["needs"] if name not in functions]:
            example = ", ".join(f"{name!r}: ..." for name in content["needs"])
            raise StorageError(
                f"This model uses your own {checks.listing(lacking)}, and files hold no code. "
                f"Pass them in: load(path, functions={{{example}}})."
            )
        outside = content["stored"] | {name: functions[name] for name in content["needs"]}
        built = _rebuild_model(content, outside, trust)
        fit = _rebuild_fit(built, content["solution"], outside.get("carrier"))
    except GELError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error
    _require_same_model(fit)
    return built, fit


def _rebuild_model(content: dict[str, Any], outside: dict[str, Any], trust: bool) -> BuiltModel:
    model, data = content["model"], outside["data"]
    if content["polars"]:
        import polars

        data = polars.DataFrame(
            {name: column.tolist() for name, column in data.items()}, nan_to_null=True
        )
    smoothing = Smoothing(*model["smoothing"]) if model["smoothing"] else None
    functions = {name: outside[name] for name in model["functions"]}
    spec = Specification(**model | {"smoothing": smoothing, "functions": functions})
    with warnings.catch_warnings():
        # The user saw these at the fit, and the summary still has them.
        warnings.simplefilter("ignore", GELWarning)
        return build_model(spec, data, outside, trusted=trust)


def _rebuild_fit(built: BuiltModel, saved: dict[str, Any], carrier: Any) -> Fit:
    parameters, problem = built.problem.parameters, built.problem
    if saved["names"] != parameters.names:
        raise ValueError("its parameters do not match its formula")
    params = parameters.to_solver(saved["estimates"])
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
    bounds = tuple(Bound(*bound) for bound in saved["bounds"])
    return Fit(
        problem,
        Method(carrier=carrier, **saved["method"]),
        Region(parameters, Hypothesis(*saved["equations"]), bounds),
        params,
        saved["estimates"],
        np.linalg.solve(problem.basis.T, saved["multipliers"]),
        saved["value"],
        Convergence(**saved["convergence"]),
        saved["held"],
        None if saved["first_step"] is None else parameters.to_solver(saved["first_step"]),
        saved["two_stage"],
        saved["notes"],
    )


def _require_same_model(fit: Fit) -> None:
    """Check that the saved solution solves the rebuilt model, which has the user's functions."""
    if not fit.convergence.converged:
        return
    with np.errstate(all="ignore"):
        point = fit.criterion.evaluate(fit.params, fit.multipliers)
    same = point is not None and abs(point.value - fit.value) <= 1e-6 * (1 + fit.value)
    if same and point is not None and point.inner is not None:
        gap = (point.multipliers - fit.multipliers) @ point.inner.factor
        same = bool(gap @ gap <= 1e-8 * (1 + fit.value))
    if not same:
        raise StorageError(
            "The saved solution does not solve the model as rebuilt. Pass the very functions that "
            "the fit used; if there were none, the file has been altered."
        )
