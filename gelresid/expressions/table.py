"""The one table of the functions, operators and constants that a formula may use."""

import copyreg
import functools
import inspect
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy import special

from gelresid.expressions import bases, factors, jets, logic, rules, vectors
from gelresid.expressions.function import Function
from gelresid.expressions.jets import Jet
from gelresid.expressions.values import ContrastCall
from gelresid.expressions.vectors import method, restricted

_FUNCTIONS: dict[str, Function] = {}


def _add(names: str, compute: Callable[..., Any], **facts: Any) -> None:
    for name in names.split():
        _FUNCTIONS[name] = Function(name, compute, **facts)


def _add_rule(names: str, rule: Callable[..., Jet]) -> None:
    """List a function whose rule for derivatives also gives its value on data."""

    def compute(*arguments: Any, **named: Any) -> Any:
        def constant(value: Any) -> Jet:
            return Jet(np.asarray(value, dtype=float)[()])

        return rule(*map(constant, arguments), **{k: constant(v) for k, v in named.items()}).value

    _add(names, compute, rule=rule)


def _in_doubles(compute: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    # Python's integers would grow without limit on 9^9^9^9, and its floats raise on 1/0.
    return lambda a, b: compute(np.asarray(a, dtype=float), b)[()]


def _same(x: Any) -> Any:
    return x


# Operators. A unary one is listed with its operand, as "-x".
_add("+", operator.add, rule=jets.add)
_add("-", operator.sub, rule=jets.subtract)
_add("*", operator.mul, rule=jets.multiply)
_add("/", _in_doubles(operator.truediv), rule=jets.divide)
_add("**", _in_doubles(operator.pow), rule=rules.power)
_add("-x", operator.neg, rule=jets.negate)
_add("+x", _same, rule=rules.same)
_add("% %%", vectors.whole_division(operator.mod), takes="values", jumps=True)
_add("// %/%", vectors.whole_division(operator.floordiv), takes="values", jumps=True)
_add("@", operator.matmul, reach="unknown")
_add(": seq", vectors.seq, jumps=True)
_add("[]", vectors.subscript, takes="pandas", reach="unknown", jumps=True)
_add("[,]", lambda *items: list(items), takes="pandas", jumps=True)
_add("(,)", lambda *items: items, takes="pandas", jumps=True)
_add(
    "{:}",
    lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    takes="values",
    jumps=True,
)
_add("[:]", slice, takes="values", jumps=True)

# Conditions
_CONDITION: dict[str, Any] = {"takes": "values", "jumps": True}
for _names, _test in {"== .eq": operator.eq, "!= .ne": operator.ne}.items():
    _add(_names, logic.comparison(_test), compares="equality", arity=2, **_CONDITION)
for _names, _order in {
    "< .lt": operator.lt,
    "<= .le": operator.le,
    "> .gt": operator.gt,
    ">= .ge": operator.ge,
}.items():
    _add(_names, logic.comparison(_order), compares="order", arity=2, **_CONDITION)
_add("%in% .isin", logic.is_in, compares="membership", reach="unknown", **_CONDITION)
_add("!x ~x", logic.negation, jumps=True)
_add("&", logic.both, jumps=True, missing="and")
_add("|", logic.either, jumps=True, missing="or")
_add("ifelse where np.where", logic.choose, takes="values", missing="chooses")
_add("is.na .isna .isnull np.isnan", logic.is_missing, missing="detects", arity=1, **_CONDITION)
_add(".notna .notnull", logic.is_present, missing="detects", arity=1, **_CONDITION)
_add("is.finite np.isfinite", np.isfinite, missing="detects", jumps=True, arity=1)
_add(".fillna", logic.fill, takes="values", missing="fills", rule=rules.filled)

# Smooth functions
_ONE_ARGUMENT = {
    **{
        name: getattr(np, name)
        for name in ["abs", "exp", "exp2", "expm1", "log10", "log1p", "log2"]
    },
    **{
        f"{inverse}{name}{form}": getattr(np, f"{'arc' * bool(inverse)}{name}{form}")
        for inverse in ("", "a", "arc")
        for name in ("sin", "cos", "tan")
        for form in ("", "h")
    },
    ".abs": np.abs,
    "plogis expit": special.expit,
    "qlogis logit": special.logit,
    "qnorm": special.ndtri,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
    "digamma": special.digamma,
}
for _names, _ufunc in _ONE_ARGUMENT.items():
    _add(_names, _ufunc, rule=rules.Smooth(_ufunc), arity=1)
_add("sqrt", np.sqrt, rule=rules.square_root, arity=1)
_add_rule("log np.log", rules.logarithm)
_add_rule("pnorm", rules.normal_cdf)
_add_rule("dnorm", rules.normal_density)
_add_rule("ihs", rules.ihs)
_add_rule("boxcox", rules.boxcox)
_add_rule("pmax maximum", rules.maximum)
_add_rule("pmin minimum", rules.minimum)
_add("I", _same, takes="terms", rule=rules.same)
_add("offset", _same, rule=rules.same)
_add("as.numeric as.double", factors.as_numeric, takes="terms", rule=rules.same)
_add("np.clip", restricted(np.clip))
_add(".clip", method("clip", text=True), takes="pandas")

# Step functions
for _names, _ufunc in {
    "floor": np.floor,
    "ceil ceiling": np.ceil,
    "trunc": np.trunc,
    "sign": np.sign,
}.items():
    _add(_names, _ufunc, jumps=True, arity=1)
_add("round np.round .round", vectors.rounded, jumps=True)
_add("as.integer", lambda x: np.trunc(factors.as_numeric(x)), takes="terms", jumps=True)
_add("np.digitize", restricted(np.digitize), jumps=True)
_add(".between", method("between", text=True), takes="pandas", jumps=True)
_add(".astype", method("astype"), takes="pandas", reach="unknown")

# Factors and bases
_LEARNS: dict[str, Any] = {"takes": "variable", "reach": "learn"}
_add("C factor as.factor", factors.factor, takes="values", reach="learn", jumps=True)
_add("cut", factors.cut, jumps=True, **_LEARNS)
_add("relevel", factors.relevel, takes="terms", reach="learn", jumps=True)
_add("as.character", factors.as_labels, **_CONDITION)
for _name in ("poly", "bs", "ns", "scale", "center", "standardize"):
    _add(_name, getattr(bases, _name), **_LEARNS)
_add("cr cs", bases.cubic_spline(cyclic=False), **_LEARNS)
_add("cc", bases.cubic_spline(cyclic=True), **_LEARNS)

_CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")}
for _name in ("treatment", "sum", "helmert", "poly", "diff", "SAS", "custom"):
    _CONTRASTS[f"contr.{_name}"] = getattr(TRANSFORMS["contr"], _name)
for _name, _contrast in _CONTRASTS.items():
    _add(_name, _contrast, **_CONDITION)
for _name in ("contr.treatment", "contr.SAS", "contr.sum", "contr.helmert", "contr.poly"):
    _add(_name, functools.partial(ContrastCall, _CONTRASTS[_name]), **_CONDITION)

# Summaries, and other functions of all the rows
_SUMMARY: dict[str, Any] = {"takes": "variable", "reach": "summary"}
for _name in ("mean", "median", "min", "max", "sum"):
    _add(_name, vectors.summary(getattr(np, _name), _name), **_SUMMARY)
    _add(f".{_name}", method(_name), takes="pandas", reach="summary")
_add("sd", vectors.summary(np.std, "sd", ddof=1), **_SUMMARY)
_add("var", vectors.summary(np.var, "var", ddof=1), **_SUMMARY)
_add("quantile", vectors.quantile, **_SUMMARY)
for _name in ("std", "var", "quantile"):
    _add(f".{_name}", method(_name), takes="pandas", reach="summary")
for _statistic in ("min", "max", "median", "mean", "sum", "std", "var", "quantile", "percentile"):
    for _name in (_statistic, f"nan{_statistic}"):
        _add(f"np.{_name}", restricted(getattr(np, _name)), takes="pandas", reach="summary")
_add("np.average", restricted(np.average), reach="summary")
_add("cumsum", restricted(np.cumsum), reach="unknown")
_add("rank", vectors.rank, takes="values", reach="unknown")
_add(".rank", method("rank"), takes="pandas", reach="unknown")

# Vectors
_add("c", vectors.combine, takes="pandas", jumps=True)
_add("np.linspace", vectors.linspace)
_add(
    "np.isin",
    restricted(logic.numpy_is_in, text=True),
    takes="values",
    reach="unknown",
    compares="membership",
)
for _name in ("array", "asarray", "ones_like", "zeros_like"):
    _add(f"np.{_name}", restricted(getattr(np, _name)), takes="values", reach="unknown")
_add("np.column_stack", restricted(np.column_stack), takes="values", reach="unknown")

#: The words of the language that are not functions of values: they shape the tree itself.
SPECIAL_FORMS = ("linear", "lag", "lead", "diff", "Q", "gmm", "gradient")
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("T", "TRUE", "True"), True),
    **dict.fromkeys(("F", "FALSE", "False"), False),
    **dict.fromkeys(("NULL", "None"), None),
    **dict.fromkeys(("NA", "np.nan"), np.nan),
    **dict.fromkeys(("Inf", "np.inf"), np.inf),
    **dict.fromkeys(("pi", "np.pi"), np.pi),
    "np.e": np.e,
    "bool": bool,
    "float": float,
    "int": int,
    "str": str,
    **_CONTRASTS,
}
NAMES = [name for name in _FUNCTIONS if name[0].isalpha() and not name.startswith("np.")]
NAMES += SPECIAL_FORMS

_UFUNC_RULES: dict[Any, Callable[..., Jet]] = {
    **{ufunc: rules.Smooth(ufunc) for ufunc in rules.SMOOTH_UFUNCS},
    np.add: jets.add,
    np.subtract: jets.subtract,
    np.multiply: jets.multiply,
    np.divide: jets.divide,
    np.negative: jets.negate,
    np.power: rules.power,
    np.maximum: rules.maximum,
    np.minimum: rules.minimum,
    np.sqrt: rules.square_root,
}
_STEP_UFUNCS = (np.floor, np.ceil, np.rint, np.trunc, np.sign)


def _of_ufunc(name: str, ufunc: np.ufunc) -> Function:
    facts: dict[str, Any] = {"rule": _UFUNC_RULES.get(ufunc), "jumps": ufunc in _STEP_UFUNCS}
    reach: Any = "unknown" if ufunc.signature or ufunc in (np.fmax, np.fmin) else "own"
    return Function(name, ufunc, reach=reach, arity=ufunc.nin, **facts)


@functools.lru_cache(maxsize=1024)
def look_up(name: str) -> Function | None:
    """Find a function of the language: one listed above, or an elementwise one of NumPy's."""
    module, _, member = name.partition(".")
    if module not in ("np", "numpy"):
        return _FUNCTIONS.get(name)
    name, ufunc = f"np.{member}", vars(np).get(member)
    if name in _FUNCTIONS or not isinstance(ufunc, np.ufunc):
        return _FUNCTIONS.get(name)
    return _of_ufunc(name, ufunc)


def listed(name: str) -> Function:
    """Give a function that the table is known to have."""
    return _FUNCTIONS[name]


def _with_state(function: Callable[..., Any], /, *given: Any, state: Any, **named: Any) -> Any:
    return function(*given, _state=state, **named)


def of_callable(name: str, function: Callable[..., Any]) -> Function:
    """Describe a function of the user's, which may be one that the table knows by another name."""
    own_name = str(getattr(function, "__name__", ""))
    if vars(np).get(own_name) is function and (known := look_up(f"np.{own_name}")):
        return known
    if function is pd.isna or function is pd.notna:
        return _FUNCTIONS[f".{own_name}"]
    if isinstance(function, np.ufunc):
        return replace(_of_ufunc(name, function), listed=False)
    try:
        learns = "_state" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        learns = False
    if learns:
        return Function(
            name, functools.partial(_with_state, function), "pandas", "learn", listed=False
        )
    return Function(name, function, "pandas", "unknown", listed=False)


def _use_member(member: str, called: bool, owner: Any, /, *given: Any, **named: Any) -> Any:
    owner = pd.Series(owner) if isinstance(owner, np.ndarray) and owner.ndim == 1 else owner
    return getattr(owner, member)(*given, **named) if called else getattr(owner, member)


def of_member(member: str, called: bool) -> Function:
    """Describe any method or attribute, which only a trusted formula may use."""
    compute = functools.partial(_use_member, member, called)
    return Function(f".{member}", compute, "pandas", "unknown", listed=False)


def _pickled(function: Function) -> Any:
    """Pickle a function of the language by its name, as its rule may have none of its own."""
    return (
        (look_up, (function.name,))
        if function.listed
        else (Function, tuple(vars(function).values()))
    )


copyreg.pickle(Function, _pickled)
