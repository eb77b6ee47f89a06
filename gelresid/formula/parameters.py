"""The parameters of a model, in the user's coordinates and in the solver's."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from gelresid import checks
from gelresid.exceptions import InputError
from gelresid.expressions import rules
from gelresid.expressions.jets import Jet
from gelresid.numerics.arrays import FloatArray


def squeeze(name: str) -> str:
    """Reduce a name to a form that ignores spacing and R's spellings."""
    return re.sub(r"\s+", "", name).replace("**", "^").replace("TRUE", "True")


def locate(name: Any, names: tuple[str, ...], kind: str) -> int:
    """Find a parameter or moment by name."""
    if name in names:
        return names.index(name)
    alike = [i for i, other in enumerate(names) if squeeze(other) == squeeze(str(name))]
    if len(alike) != 1:
        raise InputError(f"{name!r} is not a {kind}. {checks.suggestion(str(name), names)}")
    return alike[0]


def named_values(values: Any, label: str) -> dict[str, float]:
    """Check a mapping from names to numbers."""
    if values is None:
        return {}
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f"{label} must map names to numbers, such as {{'theta': 0.1}}.")
    return {str(name): checks.finite(value, f"{label}[{name!r}]") for name, value in values.items()}


@dataclass(frozen=True)
class Origin:
    """The Box-Cox transform of a ``centre``, from which the solver measures an intercept.

    The power is the parameter at ``position``, and ``move`` raises the equation's index by one.
    """

    position: int
    centre: float
    move: FloatArray

    def transform(self, params: FloatArray) -> Jet:
        """Give the transform, with its derivative in the power."""
        return rules.boxcox(Jet(self.centre), Jet(params[..., self.position, None], {0: 1.0}))


@dataclass(frozen=True)
class Parameters:
    """Names and starting values; the design columns come first.

    The solver works with orthonormalised regressors. Its coordinates times the upper triangular
    ``basis`` are the user's, and only design columns are mixed by it. Any
    ``origins`` are added first.
    """

    names: tuple[str, ...]
    basis: FloatArray
    start: FloatArray
    n_design: int
    origins: tuple[Origin, ...] = ()

    @cached_property
    def index(self) -> pd.Index:
        """Give the names as labels."""
        return pd.Index(self.names)

    def to_solver(self, values: FloatArray) -> FloatArray:
        """Undo the ``basis``, which converts points only if there are no origins."""
        return self._inverse @ values

    def to_user(self, params: FloatArray) -> FloatArray:
        """Convert one point, or a row for each of some, to the user's coordinates."""
        return (params + self.shift(params)) @ self.basis.T

    def from_user(self, values: FloatArray) -> FloatArray:
        """Convert one point from the user's coordinates."""
        return (params := self.to_solver(values)) - self.shift(params)

    def shift(self, params: FloatArray) -> FloatArray | float:
        """Give what the origins add at some points."""
        return sum((origin.transform(params).value * origin.move for origin in self.origins), 0.0)

    def jacobian(self, params: FloatArray) -> FloatArray:
        """Differentiate ``to_user`` at one point, or at each of some."""
        jacobian = self.basis
        for origin in self.origins:
            column = origin.transform(params).first[0] * (self.basis @ origin.move)
            jacobian = jacobian + column[..., None] * (
                np.arange(len(self.names)) == origin.position
            )
        return jacobian

    @cached_property
    def _inverse(self) -> FloatArray:
        return linalg.lapack.dtrtri(self.basis)[0] if self.names else self.basis

    def position(self, name: Any) -> int:
        """Find a parameter by name."""
        return locate(name, self.names, "parameter")

    def by_position(self, values: Any, label: str) -> dict[int, float]:
        """Check a mapping from parameter names to numbers, and key it by position."""
        return {self.position(name): value for name, value in named_values(values, label).items()}

    def starts(self, values: Any) -> dict[int, float]:
        """Check starting values, given by name or as a full vector."""
        if values is None or isinstance(values, Mapping | pd.Series):
            return self.by_position(values, "start_params")
        if np.shape(values) != (len(self.names),):
            raise InputError(
                f"start_params needs one value for each of {checks.listing(self.names)}, or a "
                "dict of some of them."
            )
        return {i: checks.finite(value, "Each of start_params") for i, value in enumerate(values)}
