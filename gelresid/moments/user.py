"""Moments, and a residual, that come from the user's own functions."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gelresid.data import frames, polars_types
from gelresid.exceptions import DataError, InputError
from gelresid.moments.values import MomentValues
from gelresid.numerics import differences
from gelresid.numerics.arrays import BoolArray, FloatArray


def private_copy(data: Any) -> Any:
    """Copy the data, keeping their type, so that neither side can change the other's."""
    if frames.library_of(data) == "polars":
        return polars_types.own_memory(data)
    return frames.own_memory(data) if isinstance(data, pd.DataFrame) else copy.deepcopy(data)


def as_table(data: Any) -> pd.DataFrame | None:
    """View the data as a data frame, if they are a table of some kind."""
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, np.ndarray) and data.ndim in (1, 2) and not data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, Mapping) and any(
        np.ndim(frames.plain_array(v)) != 1 for v in data.values()
    ):
        return None
    try:
        return frames.snapshot(data)
    except DataError:
        return None


def take_rows(data: Any, keep: BoolArray | None) -> Any:
    """Keep some rows of a table, in its own type."""
    if keep is None:
        return data
    if isinstance(data, Mapping):
        return {name: take_rows(values, keep) for name, values in data.items()}
    try:
        if frames.library_of(data) in ("polars", "pyarrow"):
            return data.filter(keep)
        return np.asarray(data)[keep] if isinstance(data, list) else data[keep]
    except NotImplementedError as error:
        raise DataError(
            f"Some rows must be left out, which Arrow cannot do with one of the columns ({error}). "
            "Cast that column to a plain type, such as string, or leave it out of the data."
        ) from error


@dataclass(frozen=True)
class UserFunction:
    """A function of ``(params, data)``, with its output checked against ``shape``."""

    function: Callable[..., Any]
    data: Any
    label: str
    shape: tuple[int, ...] | None = None

    def raw(self, params: FloatArray) -> Any:
        """Call the function, turning its failure into one of ours."""
        if not callable(self.function):
            raise InputError(f"{self.label} must be a function of (params, data).")
        try:
            with np.errstate(all="ignore"):
                return self.function(np.array(params, dtype=float), self.data)
        except Exception as error:
            raise DataError(
                f"Your {self.label} function raised {type(error).__name__} at params="
                f"{np.asarray(params).tolist()}: {error}. It is called as {self.label}(params, "
                "data) with params an array; where it is not defined, let it return NaN."
            ) from error

    def numbers(self, output: Any) -> FloatArray:
        """Convert the function's output to an array of doubles."""
        try:
            if isinstance(output, pd.DataFrame | pd.Series):
                output = output.to_numpy(dtype=float, na_value=np.nan)
            if output is None or np.iscomplexobj(output):
                raise TypeError(f"it gave {'None' if output is None else 'complex numbers'}")
            return np.array(output, dtype=float)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"Your {self.label} function must return an array of real numbers: {error}."
            ) from error

    def __call__(self, params: FloatArray) -> FloatArray:
        values = self.numbers(self.raw(params))
        if self.shape is None:
            return values
        if values.squeeze().shape != tuple(size for size in self.shape if size != 1):
            raise DataError(
                f"Your {self.label} function returned shape {values.shape}, but must return "
                f"{self.shape}, with the rows of the data along the first axis."
            )
        return values.reshape(self.shape)

    def of_scalars(self, *params: float) -> FloatArray:
        """Call the function with each parameter as its own argument."""
        return self(np.array(params))


@dataclass(frozen=True)
class UserMoments:
    """The user's moment function, with its Jacobian if one was given."""

    moments: UserFunction
    jacobian: UserFunction | None

    def at(self, params: FloatArray) -> "Dense":
        """Evaluate at given parameters."""
        return Dense(self, params)


class Dense(MomentValues):
    """The user's moments at given parameters; derivatives are worked out on first use."""

    def __init__(self, source: UserMoments, params: FloatArray) -> None:
        self.source, self.params = source, params
        self._values = self._shifted(np.zeros(len(params)))
        self.width, self.size = self._values.shape

    @property
    def values(self) -> FloatArray:
        return self._values

    def _shifted(self, shift: FloatArray) -> FloatArray:
        return np.ascontiguousarray(self.source.moments(self.params + shift).T)

    @cached_property
    def numerical(self) -> tuple[FloatArray, FloatArray]:
        """Give the derivatives by differences, p by k by n, and their steps."""
        return differences.first_derivatives(self._shifted, self._values, self.params)

    @cached_property
    def derivatives(self) -> FloatArray:
        """Give the derivatives, p by k by n."""
        if self.source.jacobian is None:
            return self.numerical[0]
        return np.ascontiguousarray(self.source.jacobian(self.params).T)

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return multipliers @ self.derivatives

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return (self.derivatives @ weights).T

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        if self.source.jacobian is None:

            def value(shift: FloatArray) -> FloatArray:
                return multipliers @ ((self._shifted(shift) - self._values) @ weights)

            return differences.second_derivatives(value, np.array(0.0), self.numerical[1])

        def slopes(shift: FloatArray) -> FloatArray:
            return Dense(self.source, self.params + shift).slopes(multipliers)

        first = differences.first_derivatives(slopes, self.slopes(multipliers), self.params)[0]
        hessian = first @ weights
        return (hessian + hessian.T) / 2


def require_true_jacobian(dense: Dense, moments: list[str], params: tuple[str, ...]) -> None:
    """Compare the user's Jacobian with differences: a wrong one would go unseen in the fit."""
    given, numerical = dense.derivatives, dense.numerical[0]
    size = np.abs(given).sum(axis=2) + np.abs(numerical).sum(axis=2)
    noise = 1e-11 * np.abs(dense.values).sum(axis=1) / dense.numerical[1][:, None]
    wrong = ~(np.abs(given - numerical).sum(axis=2) <= 1e-3 * size + noise)
    if (wrong := wrong & np.isfinite(numerical).all(axis=2)).any():
        param, moment = np.argwhere(wrong)[0]
        raise DataError(
            f"Your jacobian disagrees with the numerical derivative of {moments[moment]!r} in "
            f"{params[param]!r}. Correct it, or leave it out to use numerical derivatives."
        )
