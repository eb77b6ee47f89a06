"""What a saved result holds: the model's arguments and data, and the solution."""

import os
import warnings
from typing import Any

from gelresid import checks
from gelresid.data import frames
from gelresid.data.panel import Panel
from gelresid.data.serial import Smoothing
from gelresid.estimation.carriers import CressieRead
from gelresid.estimation.fit import Fit
from gelresid.exceptions import GELError, GELWarning, StorageError
from gelresid.moments.build import build_model
from gelresid.moments.specification import BuiltModel, Specification
from gelresid.storage import archive, codec, migration, solution
from gelresid.storage.storable import Converter, as_polars

Path = str | os.PathLike[str]


def _model(spec: Specification, convert: Converter) -> dict[str, Any]:
    return {
        "formula": spec.formula,
        "instruments": spec.instruments,
        "params": spec.params,
        "extra_moments": spec.extra_moments,
        "sampling": {name: convert(values) for name, values in spec.sampling.items()},
        "smoothing": solution.smoothing_pair(spec.smoothing),
        "missing": spec.missing,
        "functions": list(spec.functions),
        "exog": spec.exog,
        "panel": spec.panel and [spec.panel.unit, spec.panel.period],
        "release": spec.release,
        "absorb": spec.absorb,
        "dynamic": spec.dynamic,
        "quantile": spec.quantile,
        "quantile_bandwidth": spec.quantile_bandwidth,
    }


def _data(built: BuiltModel, columns: str) -> Any:
    if checks.choice(columns, ("all", "used"), "columns") == "all":
        return built.data
    if built.specification.formula is None:
        raise StorageError(
            "Which columns your moments function reads is not known, so columns='used' cannot "
            "apply. Give from_moments just the columns that it needs."
        )
    return built.data.loc[:, [str(label) in built.columns for label in built.data.columns]]


def write_result(path: Path, built: BuiltModel, fit: Fit, columns: str) -> None:
    """Save a fit with its model, once it is known to read back."""
    spec, carrier, convert = built.specification, fit.method.carrier, Converter()
    own = {"data": convert(_data(built, columns))} | spec.functions
    own |= {} if type(carrier) is CressieRead else {"carrier": carrier}
    borrowed = {name: convert(value) for name, value in built.equation.borrowed.items()}
    variables = {name: value for name, value in borrowed.items() if codec.reads_back(value)}
    content = {"data": own.pop("data")} if codec.reads_back(own["data"]) else {}
    needs = {name: value for name, value in borrowed.items() if name not in variables}
    if clashes := [name for name in own if needs.get(name, own[name]) is not own[name]]:
        raise StorageError(
            f"The formula uses your own {checks.listing(clashes)}, a name that load() needs for "
            "something else. Rename it, and fit again."
        )
    content |= {
        "model": _model(spec, convert),
        "variables": variables,
        "needs": sorted(needs | own),
        "polars": "data" in content and frames.library_of(built.data) == "polars",
        "solution": solution.describe_solution(fit),
    }
    encoder = codec.Encoder()
    try:
        raw = archive.pack(encoder(content), encoder.arrays)
        _unpack(raw, path, needs | own, trust=True)
    except OSError as error:
        raise archive.unwritable(path, error) from error
    except (GELError, TypeError, ValueError) as error:
        raise StorageError(
            f"This result was not saved, because it would not open again: {error} Convert unusual "
            "columns and labels to numbers or text, and use only functions that give the same "
            "answer every time."
        ) from error
    convert.report()
    with archive.atomic(path) as stream:
        stream.write(raw)


def read_result(path: Path, functions: dict[str, Any], trust: bool) -> tuple[BuiltModel, Fit]:
    """Rebuild the model, and put the saved solution back on it."""
    return _unpack(archive.read_bytes(path), path, functions, trust)


def _unpack(
    raw: bytes, path: Path, functions: dict[str, Any], trust: bool
) -> tuple[BuiltModel, Fit]:
    version, encoded, arrays = archive.unpack(raw, path)
    try:
        content = migration.migrated(codec.decode(encoded, arrays), version)
        if lacking := [name for name in content["needs"] if name not in functions]:
            example = ", ".join(f"{name!r}: ..." for name in content["needs"])
            raise StorageError(
                f"This model uses your own {checks.listing(lacking)}, and files hold no code. "
                f"Pass them in: load(path, functions={{{example}}})."
            )
        # Format 1 lost a variable called data, which can therefore be passed in.
        wanted = [*content["needs"], *["data"] * (version == 1 and "data" in functions)]
        given, saved = {name: functions[name] for name in wanted}, content["solution"]
        built = _rebuild_model(content, given, trust)
        built = migration.as_saved(built, saved) if built.specification.legacy else built
        fit = solution.restore_solution(built, saved, given.get("carrier"))
        solution.require_solved(fit, saved["sizes"])
    except GELError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error
    return built, fit


def _rebuild_model(content: dict[str, Any], given: dict[str, Any], trust: bool) -> BuiltModel:
    model, data = content["model"], content["data"] if "data" in content else given["data"]
    if content["polars"]:
        data = as_polars(data, as_stored=model["release"] < 4)
    changes = {
        "smoothing": Smoothing(*model["smoothing"]) if model["smoothing"] else None,
        "functions": {name: given[name] for name in model["functions"]},
        "panel": Panel(*model["panel"][:2]) if model["panel"] else None,
    }
    with warnings.catch_warnings():
        # The user saw these at the fit, and the summary still has them.
        warnings.simplefilter("ignore", GELWarning)
        variables = given | content["variables"]
        return build_model(Specification(**model | changes), data, variables, trusted=trust)
