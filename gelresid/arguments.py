"""The types of the public arguments, and the check of their names."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, ParamSpec, Protocol, TypeAlias, TypedDict, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from gelresid import checks
from gelresid.exceptions import InputError

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

#: The name of a column or index level, or a value for each row.
ByRow: TypeAlias = str | ArrayLike | pd.Series
#: Numbers by the name of a parameter.
ByName: TypeAlias = Mapping[str, float] | pd.Series
#: ``"auto"``, a kernel, a bandwidth, or a kernel and its bandwidth.
Smooth = bool | str | float | tuple[str, float | str]


class Distribution(Protocol):
    """A continuous ``scipy.stats`` family, or a frozen member of one."""

    def cdf(self, *args: Any, **options: Any) -> Any: ...


class ModelOptions(TypedDict, total=False):
    """The keywords of ``GELModel`` that every kind of model takes."""

    extra_moments: str | Iterable[str] | None
    weights: ByRow | None
    freq_weights: ByRow | None
    groups: ByRow | None
    smooth: Smooth | None
    missing: str
    panel: tuple[str, str] | None
    time: str | None


class KindOptions(TypedDict, total=False):
    """The keywords that make a formula another kind of model."""

    absorb: str | Iterable[str] | None
    dynamic: Literal["difference", "system"] | None
    quantile: float | None
    quantile_bandwidth: float | str | Mapping[str, float | str]


class ArrayOptions(ModelOptions, KindOptions, total=False):
    """Both of those, and named parameters."""

    params: ByName | None


class FormulaOptions(ArrayOptions, total=False):
    """All the keywords of ``GELModel``."""

    instruments: str | None


#: The least and greatest values that a variable can take; None for no bound.
Ends: TypeAlias = tuple[float | None, float | None]


class CurveOptions(TypedDict, total=False):
    """The keywords that shape a density or a distribution function."""

    kernel: str
    order: int
    bandwidth: float | str
    bias_correct: bool
    proper: bool
    support: Ends | None


_OF_FIT = "method start_params fixed bounds constraints cov_type adjust maxiter tol starts seed"
# What statsmodels, linearmodels, fixest, R and Stata call our arguments.
_ELSEWHERE = {
    **dict.fromkeys(("cluster", "clusters", "cov_kwds", "vcov", "vce"), "groups"),
    **dict.fromkeys(("aweights", "pweights", "var_weights", "sample_weight"), "weights"),
    **dict.fromkeys(("fweights", "freq"), "freq_weights"),
    **dict.fromkeys(("iv", "instrument", "instr"), "instruments"),
    **dict.fromkeys(("tet0", "theta0", "x0", "start", "init"), "start_params"),
    **dict.fromkeys(("na_action", "dropna"), "missing"),
    **dict.fromkeys(("panel_id", "entity", "index"), "panel"),
    **dict.fromkeys(("hac", "maxlags"), "smooth"),
    **dict.fromkeys(("fe", "fixef", "entity_effects", "time_effects"), "absorb"),
    **dict.fromkeys(("tau", "q"), "quantile"),
    "type": "method",
    "df": "data",
    "bw": "bandwidth",
}


def _advice(name: str, known: list[str]) -> str:
    meant = _ELSEWHERE.get(name, name)
    if meant in known:
        return f"Did you mean {meant!r}?"
    if meant in _OF_FIT.split():
        return f"Give {meant}= to fit()."
    if meant in FormulaOptions.__annotations__:
        return f"Give {meant}= to GELModel()."
    return checks.suggestion(name, known)


def known_keywords(
    *more: type,
) -> Callable[[Callable[Arguments, Output]], Callable[Arguments, Output]]:
    """Answer an unknown keyword with a suggestion; ``more`` has those of ``**options``."""

    def decorate(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        parameters = list(inspect.signature(function).parameters.values())[1:]
        known = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
        known += [name for options in more for name in options.__annotations__]
        title = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

        @functools.wraps(function)
        def checked(*given: Arguments.args, **named: Arguments.kwargs) -> Output:
            for name in named:
                if name not in known:
                    raise InputError(f"{title}() has no argument {name!r}. {_advice(name, known)}")
            return function(*given, **named)

        return checked

    return decorate
