"""Polynomials, splines and rescalings, each learnt from the fitted rows.

formulaic's transforms keep what they learn in the ``_state`` argument that its manual describes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic import transforms

from gelresid import checks, limits
from gelresid.data.columns import as_numbers, require_finite
from gelresid.exceptions import DataError, FormulaError
from gelresid.expressions.values import Basis
from gelresid.numerics.arrays import FloatArray

State = dict[str, Any]


def _variable(x: Any, name: str, state: State) -> FloatArray:
    x = np.asarray(as_numbers(x, f"the argument of {name}()"), dtype=float)
    x = x[:, 0] if x.shape[1:] == (1,) else x
    if x.ndim != 1:
        raise FormulaError(f"{name}() takes one number for each row. Give it a single column.")
    require_finite(np.where(np.isnan(x), 0.0, x) if state else x, f"The argument of {name}()")
    return x


def _degree(degree: Any, name: str, least: int) -> int:
    if not checks.is_number(degree) or degree % 1 or not least <= degree <= limits.MAX_DEGREE:
        raise FormulaError(
            f"The degree of {name}() must be a whole number from {least} to the limit of "
            f"{limits.MAX_DEGREE}, not {degree!r:.30}. For a flexible curve use more knots in bs()."
        )
    return int(degree)


def poly(x: Any, degree: int = 1, raw: bool = False, *, state: State) -> Basis:
    """Give orthogonal polynomials, or with ``raw`` the powers, if the data can bear the degree."""
    x, degree = _variable(x, "poly", state), _degree(degree, "poly", 1)
    limits.check_design(len(x), degree, "poly()", "Lower its degree.")
    # Past this point the orthogonal columns are rounding noise scaled up to unit length.
    if not raw and not state and all(len(np.unique(part)) <= degree for part in (x[:200], x)):
        raise DataError(
            f"poly() of degree {degree:g} needs more than the {len(np.unique(x))} distinct values "
            "that its argument has. Lower the degree, or use C()."
        )
    matrix = np.asarray(transforms.poly(x, degree, raw=raw, _state=state))
    state["learnt"] = True
    return Basis(dict(enumerate(matrix.T, start=0 if raw else 1)))


def _checked_knots(x: FloatArray, df: Any, knots: Any, name: str) -> tuple[int | None, Any]:
    """Refuse a spline that is too wide, before any of it is built."""
    knots = [knots] if checks.is_number(knots) else knots
    if np.ndim(df):
        raise FormulaError(f"The df of {name}() must be a single whole number. Give knots by name.")
    df = None if df is None else checks.whole(df, "df")
    limits.check_design(
        len(x),
        max(df or 0, 0 if knots is None else len(knots)),
        f"{name}()",
        "Lower its df, or give fewer knots.",
    )
    if knots is None:
        return df, None
    if df is not None:
        raise FormulaError(f"Give {name}() either df or knots, not both.")
    knots = np.sort(np.asarray(knots, dtype=float))
    require_finite(knots, "A knot", "Give finite knots.")
    return df, knots


def _require_inside(x: FloatArray, low: float, high: float, remedy: str) -> None:
    if (outside := (x < low) | (x > high)).any():
        raise DataError(
            f"{x[outside][0]:g} lies outside the spline's range, {low:g} to {high:g}. {remedy}"
        )


def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
    state: State,
) -> Basis:
    """Give B-splines, with formulaic's arguments or R's."""
    x, degree = _variable(x, "bs", state), _degree(degree, "bs", 0)
    df, knots = _checked_knots(x, df, knots, "bs")
    if Boundary_knots is not None:
        lower_bound, upper_bound = sorted(Boundary_knots)
    low: Any = state.setdefault("low", np.nanmin(x) if lower_bound is None else lower_bound)
    high: Any = state.setdefault("high", np.nanmax(x) if upper_bound is None else upper_bound)
    if extrapolation == "raise":
        _require_inside(x, low, high, "Use ns(), or extrapolation='extend'.")
    whole = bool(include_intercept or intercept)
    if df is not None and df < degree + whole:
        raise FormulaError(f"df must be at least {degree + whole} for this degree. Raise it.")
    arguments = (df, knots, degree, whole, low, high, extrapolation)
    columns = transforms.basis_spline(x, *arguments, _state=state.setdefault("spline", {}))
    return Basis(dict(columns.items()), whole)


def cubic_spline(cyclic: bool) -> Callable[..., Basis]:
    """Give mgcv's cubic regression splines, as formulaic has them."""
    name = "cc" if cyclic else "cr"
    transform = transforms.cyclic_cubic_spline if cyclic else transforms.natural_cubic_spline

    def spline(
        x: Any, df: Any = None, knots: Any = None, *more: Any, state: State, **options: Any
    ) -> Basis:
        x = _variable(x, name, state)
        df, knots = _checked_knots(x, df, knots, name)
        if private := [option for option in options if option.startswith("_")]:
            raise FormulaError(f"{name}() has no argument {private[0]!r}. Remove it.")
        return Basis(dict(transform(x, df, knots, *more, _state=state, **options).items()))

    return spline


def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    state: State,
) -> Basis:
    """Give R's natural cubic splines, which are straight beyond the boundary knots."""
    from scipy.interpolate import BSpline

    x = _variable(x, "ns", state)
    df, knots = _checked_knots(x, df, knots, "ns")
    if not state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            count = max((df or 0) - 1 - bool(intercept), 0)
            knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
        if not low < high or ((knots <= low) | (knots >= high)).any():
            raise DataError(
                f"The knots of ns() must lie strictly between its ends, {low:g} and {high:g}, but "
                "do not; many values may be tied there. Lower df, or give other knots."
            )
        padded = np.concatenate([[low] * 4, knots, [high] * 4])
        splines = np.eye(len(padded) - 4)[:, 0 if intercept else 1 :]
        curvature = BSpline(padded, splines, 3)([low, high], 2)
        straight = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        state["spline"] = BSpline(padded, splines @ straight, 3)
    spline = state["spline"]
    inside = np.clip(x, spline.t[0], spline.t[-1])
    matrix = spline(inside)
    beyond = np.flatnonzero(x != inside)
    matrix[beyond] += spline(inside[beyond], 1) * (x - inside)[beyond, None]
    return Basis(dict(enumerate(matrix.T, start=1)), bool(intercept))


def scale(x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, state: State) -> Any:
    """Subtract the mean and divide by the standard deviation, or by given numbers."""
    x = as_numbers(x, "the argument of scale()")
    if not np.ndim(x):
        raise FormulaError("scale() takes one number for each row. Give it a column.")
    if not state:
        require_finite(x, "The argument of scale()")
    return transforms.scale(x, center, scale, ddof, _state=state)


def center(x: Any, *, state: State) -> Any:
    """Subtract the mean."""
    return scale(x, scale=False, state=state)


def standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: float = 0, *, state: State
) -> Any:
    """Do as :func:`scale`, with patsy's arguments and divisor."""
    return scale(x, center, rescale, ddof, state=state)
