"""The functions and constants that every formula may use."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy import special

from gelresid import checks, limits
from gelresid.data.columns import as_numbers, require_finite
from gelresid.exceptions import DataError, FormulaError
from gelresid.expressions import jets, rules


def _of_numbers(rule: Callable[..., jets.Jet], *arguments: Any) -> Any:
    return rule(*(jets.Jet(np.asarray(as_numbers(value), float)) for value in arguments)).value


def ihs(y: Any, theta: Any = 1.0) -> Any:
    """Give ``asinh(theta*y)/theta``, which is ``y`` at ``theta = 0``."""
    return _of_numbers(rules.ihs, y, theta)


def boxcox(y: Any, lam: Any) -> Any:
    """Give ``(y**lam - 1)/lam``, which is ``log(y)`` at ``lam = 0``."""
    return _of_numbers(rules.boxcox, y, lam)


def dnorm(x: Any) -> Any:
    """Give the standard normal density."""
    return _of_numbers(rules.normal_density, x)


def sd(x: Any) -> Any:
    """Give the standard deviation, with R's divisor."""
    return np.std(as_numbers(x), ddof=1)


def combine(*values: Any) -> list[Any]:
    """Collect values, as R's ``c`` does."""
    return list(values)


def as_numeric(x: Any) -> Any:
    """Turn a condition into zeros and ones."""
    return as_numbers(x)


def linear(terms: Any) -> Any:
    """Mark a linear index; it is read from the text, so a call to it is a misplaced one."""
    raise FormulaError("linear() may stand only in the two sides of the model's formula.")


def factor(values: Any, *arguments: Any, **options: Any) -> Any:
    """Mark a categorical variable, with the same labels whether codes are integers or doubles."""
    values = pd.Series(values)
    if values.dtype.kind == "f":
        require_finite(values, "The argument of C()")
        if (values % 1 == 0).all() and (values.abs() < 2**62).all():
            values = values.astype(np.int64)
    if options.get("levels") is not None and not values.isin(options["levels"]).all():
        stray = values[~values.isin(options["levels"])].unique()
        raise DataError(f"Add {checks.listing(stray)} to levels=, or remove those rows.")
    return TRANSFORMS["C"](values, *arguments, **options)


@stateful_transform
def poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """Give formulaic's polynomials, if the data can bear their degree."""
    x = np.asarray(as_numbers(x))
    if not checks.is_number(degree) or degree % 1 or not 1 <= degree <= limits.MAX_DEGREE:
        raise FormulaError(
            f"The degree of poly() must be a whole number from 1 to the limit of "
            f"{limits.MAX_DEGREE}, not {degree!r:.30}. For a flexible curve use bs()."
        )
    limits.check_design(len(x), int(degree), "poly()", "Lower its degree.")
    require_finite(x, "The argument of poly()")
    # Past this point the orthogonal columns are rounding noise scaled up to unit length.
    if not raw and not _state and all(len(np.unique(part)) <= degree for part in (x[:200], x)):
        raise DataError(
            f"poly() of degree {degree:g} needs more than the {len(np.unique(x))} distinct values "
            "that its argument has. Lower the degree, or use C()."
        )
    return TRANSFORMS["poly"](x, int(degree), raw=raw, _state=_state)


@dataclass(frozen=True)
class Spline:
    """One of formulaic's spline bases, behind a check of its size."""

    __is_stateful_transform__: ClassVar[bool] = True
    name: str

    def __call__(self, x: Any, *arguments: Any, **options: Any) -> Any:
        sizes: list[Any] = [*arguments, options.get("df"), options.get("degree")]
        width = max((int(size) for size in sizes if checks.is_number(size)), default=0)
        limits.check_design(len(x), width, f"{self.name}()", "Lower its df or degree.")
        if options.get("degree", 3) > limits.MAX_DEGREE:
            raise FormulaError(f"The limit on the degree of a spline is {limits.MAX_DEGREE}.")
        return TRANSFORMS[self.name](as_numbers(x), *arguments, **options)


_SAME_IN_NUMPY = (
    "abs cos cosh exp exp2 expm1 ceil floor log log10 log1p log2 max maximum mean median min "
    "minimum round sign sin sinh sqrt sum tan tanh where "
    "arccos arccosh arcsin arcsinh arctan arctanh"
)
_FORMULAIC = "I center scale standardize Treatment Sum Helmert Poly Diff"
_CONTRASTS = "treatment sum helmert poly diff SAS custom"
_SAFE_IN_NUMPY = (
    "abs array asarray average clip digitize e inf isin linspace max mean median min nan "
    "ones_like percentile pi quantile round std sum var where zeros_like column_stack"
)

BUILT_IN: dict[str, Any] = {
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    **{f"a{name}h": getattr(np, f"arc{name}h") for name in ("sin", "cos", "tan")},
    **{name: TRANSFORMS[name] for name in _FORMULAIC.split()},
    **{f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _CONTRASTS.split()},
    **{name: Spline(name) for name in ("bs", "cr", "cc", "cs")},
    **dict.fromkeys(("C", "factor", "as.factor"), factor),
    **dict.fromkeys(("plogis", "expit"), special.expit),
    **dict.fromkeys(("qlogis", "logit"), special.logit),
    "as.numeric": as_numeric,
    "boxcox": boxcox,
    "c": combine,
    "ceiling": np.ceil,
    "dnorm": dnorm,
    "gamma": special.gamma,
    "ifelse": np.where,
    "ihs": ihs,
    "lgamma": special.gammaln,
    "linear": linear,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "pnorm": special.ndtr,
    "poly": poly,
    "qnorm": special.ndtri,
    "sd": sd,
}
# Of the functions, only the contrasts may also be passed as values.
CONSTANTS: dict[str, Any] = {
    "pi": np.pi,
    "T": True,
    "F": False,
    "Inf": np.inf,
    "float": float,
    "int": int,
    "str": str,
    **{name: BUILT_IN[name] for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")},
    **{name: value for name, value in BUILT_IN.items() if name.startswith("contr.")},
}


@functools.cache
def safe_in_numpy(name: str) -> bool:
    """Tell whether ``np.<name>`` only computes, and so counts as part of the language."""
    return name in _SAFE_IN_NUMPY.split() or isinstance(vars(np).get(name), np.ufunc)


def is_row_wise(function: Any) -> bool:
    """Tell whether a function's value in a row is known to depend on that row alone."""
    known = (factor, ihs, boxcox, dnorm, as_numeric, combine, np.where, BUILT_IN["I"])
    return isinstance(function, np.ufunc) or any(function is other for other in known)


def is_summary(function: Any) -> bool:
    """Tell whether a function is known to draw on all the rows."""
    known = (
        sd,
        np.average,
        np.max,
        np.mean,
        np.median,
        np.min,
        np.quantile,
        np.std,
        np.sum,
        np.var,
    )
    return hasattr(function, "__is_stateful_transform__") or any(function is f for f in known)
