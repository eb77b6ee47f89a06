"""What a user asked for, and the model that is built from it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from gelresid import checks
from gelresid.data.panel import Panel, read_panel
from gelresid.data.serial import Smoothing, read_smoothing
from gelresid.data.table import RELEASE
from gelresid.exceptions import FormulaError, GELWarning, InputError
from gelresid.formula.equation import Equation
from gelresid.formula.parameters import named_values
from gelresid.moments.instruments import Instruments
from gelresid.moments.problem import Problem

_DYNAMIC = ("difference", "system")


@dataclass(frozen=True)
class Specification:
    """The checked arguments of a model; with the data, enough to build it again.

    ``functions`` holds ``moments``, ``residual`` and ``jacobian`` for a model without a formula.
    ``exog`` names the columns of a model made from arrays. ``release`` is the saved format under
    which the model was first fitted, and by whose rules its formula and data are read.
    """

    formula: str | dict[str, str] | None
    instruments: str | None
    params: dict[str, float]
    extra_moments: tuple[str, ...]
    sampling: dict[str, Any]
    smoothing: Smoothing | None
    missing: str
    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)
    exog: list[str] | None = None
    panel: Panel | None = None
    release: int = RELEASE
    absorb: str | None = None
    dynamic: str | None = None
    quantile: float | None = None
    quantile_bandwidth: float | dict[str, float | None] | None = None

    @property
    def legacy(self) -> bool:
        """Tell whether the model comes from a file of format 1."""
        return self.release == 1

    @property
    def formulas(self) -> dict[str, str]:
        """Give the equations by name; that of a single formula is empty."""
        assert self.formula is not None
        return self.formula if isinstance(self.formula, dict) else {"": self.formula}

    def bandwidth_of(self, equation: str) -> float | None:
        """Give an equation's quantile bandwidth, or None if the fit is to choose it."""
        given = self.quantile_bandwidth
        return given.get(equation) if isinstance(given, dict) else given


def in_equation(name: str, message: str) -> str:
    """Begin a message with the equation of a system that it is about."""
    return f"In the equation {name!r}: {message}" if name else message


@contextlib.contextmanager
def naming_equation(name: str) -> Iterator[None]:
    """Do the same for the errors in the user's input."""
    try:
        yield
    except InputError as error:
        if not name:
            raise
        raise type(error)(in_equation(name, str(error))) from None


def _read_system(formulas: Mapping[str, str]) -> dict[str, str]:
    for name, text in formulas.items() or [("", "")]:
        if not (isinstance(name, str) and name.isidentifier() and isinstance(text, str)):
            raise FormulaError(
                "A system is a dict from names to formulas, as in {'demand': 'q ~ p | z', ...}. "
                f"Each name must be one word, as it prefixes coefficients; {name!r}: {text!r:.40} "
                "will not do."
            )
    return dict(formulas)


def _read_absorb(absorb: object) -> str | None:
    """Take a list of terms as text, or a list of such texts."""
    texts = [] if absorb is None else checks.as_list(absorb)
    if not all(isinstance(text, str) and text.strip() for text in texts):
        raise FormulaError(
            f"absorb must name factors, as in absorb='state + year', not {absorb!r:.60}. Put an "
            "array of labels in the data."
        )
    return " + ".join(texts) or None


def read_quantile(level: Any) -> float:
    """Insist on a level strictly between 0 and 1."""
    if not checks.is_number(level) or not 0 < level < 1:
        raise InputError(
            f"quantile must be one number strictly between 0 and 1, not {level!r:.60}: 0.5 is the "
            "median. For several, fit one and call its fit_quantiles()."
        )
    return float(level)


def _read_bandwidth(bandwidth: Any, level: object) -> float | None:
    if isinstance(bandwidth, str) and bandwidth.lower() == "auto":
        return None
    if level is None:
        raise InputError("quantile_bandwidth has no effect without quantile=. Give both.")
    if not checks.is_number(bandwidth) or not bandwidth > 0:
        raise InputError(
            f"quantile_bandwidth must be 'auto' or a positive number in the residual's units, not "
            f"{bandwidth!r:.60}."
        )
    return float(bandwidth)


def _read_bandwidths(given: Any, level: object, formula: object) -> Any:
    """Take one bandwidth, or in a system one for each of some equations."""
    if not isinstance(given, Mapping) or not isinstance(formula, Mapping):
        return _read_bandwidth(given, level)
    if unknown := [str(name) for name in given if name not in formula]:
        raise InputError(
            f"quantile_bandwidth names {checks.listing(unknown)}, but the equations are "
            f"{checks.listing(formula)}."
        )
    return {name: _read_bandwidth(own, level) for name, own in given.items()}


def specify(
    formula: str | Mapping[str, str] | None,
    *,
    instruments: str | None = None,
    params: Any = None,
    extra_moments: str | Iterable[str] | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    groups: Any = None,
    smooth: Any = None,
    missing: str = "drop",
    panel: object = None,
    time: object = None,
    absorb: str | Iterable[str] | None = None,
    dynamic: str | None = None,
    quantile: float | None = None,
    quantile_bandwidth: float | str | Mapping[str, float | str] = "auto",
) -> Specification:
    """Check the arguments that need no data."""
    extras = [] if extra_moments is None else checks.as_list(extra_moments)
    for label, text in [("instruments", instruments), *(("extra_moments", e) for e in extras)]:
        if not isinstance(text, str) and (text is not None or label != "instruments"):
            raise FormulaError(
                f"{label} must be text, such as 'z1 + z2' or 'resid^3', not "
                f"{type(text).__name__}. For arrays use GELModel.from_arrays."
            )
    return Specification(
        _read_system(formula) if isinstance(formula, Mapping) else formula,
        instruments,
        named_values(params, "params"),
        tuple(text.strip() for text in extras),
        {"weights": weights, "freq_weights": freq_weights, "groups": groups},
        read_smoothing(smooth),
        checks.choice(missing, ("drop", "raise"), "missing"),
        panel=read_panel(panel, time),
        absorb=_read_absorb(absorb),
        dynamic=None if dynamic is None else checks.choice(dynamic, _DYNAMIC, "dynamic"),
        quantile=None if quantile is None else read_quantile(quantile),
        quantile_bandwidth=_read_bandwidths(quantile_bandwidth, quantile, formula),
    )


@dataclass(frozen=True)
class BuiltModel:
    """A model built on its data; ``data`` is our own copy, and ``notes`` are its warnings.

    ``instruments`` is None unless the formula lists some, and ``columns`` names those of the data
    that the model reads. ``facts`` and ``remarks`` are what a summary says of its kind, above the
    tables and below. ``members`` are the equations of a system.
    """

    specification: Specification
    data: Any
    equation: Equation
    problem: Problem
    response: str
    notes: Mapping[str, type[GELWarning]]
    instruments: Instruments | None = None
    columns: list[str] = field(default_factory=list)
    facts: Mapping[str, str] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    members: Mapping[str, "BuiltModel"] = field(default_factory=dict)

    @property
    def title(self) -> str:
        """Name the model in a line."""
        if isinstance(formula := self.specification.formula, dict):
            return f"a system of {', '.join(formula)}"
        return formula or "your own moment function"

    def pick(self, name: object) -> "BuiltModel":
        """Give one equation of a system, or the model itself if it is not a system."""
        if not self.members:
            if name is not None:
                raise InputError("equation= is for a system, and this model has one. Leave it out.")
            return self
        if name is None and len(self.members) == 1:
            return next(iter(self.members.values()))
        if not isinstance(name, str) or name not in self.members:
            raise InputError(
                f"This is a system, so give equation= as one of {checks.listing(self.members)}"
                + ("." if name is None else f", not {name!r:.60}.")
            )
        return self.members[name]
