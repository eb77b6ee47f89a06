"""Checks of plain arguments, and the wording that their errors share."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

from gelresid.exceptions import InputError


def joined(texts: Iterable[str], most: int = 8) -> str:
    """Join phrases for a message, cutting a long list short."""
    texts = list(texts)
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    return joined((repr(str(name)) for name in names), most)


def counted(count: float, noun: str) -> str:
    """Write a count with its noun, as in '1 row' and '2 rows'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def suggestion(name: str, known: Collection[str]) -> str:
    """Offer the closest known name, whatever its letter case, or else list the known ones."""
    folded = {other.casefold().strip(): other for other in known}
    close = difflib.get_close_matches(name.casefold().strip(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The choices are {listing(known, 12)}." if known else ""


def choice(value: Any, options: Collection[str], label: str) -> str:
    """Match a keyword to one of its options, in any letter case."""
    if isinstance(value, str) and value.lower() in options:
        return value.lower()
    raise InputError(f"{label} must be one of {listing(options)}, not {value!r}.")


def flag(value: Any, label: str) -> bool:
    """Insist on true or false."""
    if value not in (True, False):
        raise InputError(f"{label} must be True or False, not {value!r}.")
    return bool(value)


def as_list(items: Any) -> list[Any]:
    """Take one item or several."""
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]


def _is_finite(value: Any) -> bool:
    try:
        return isinstance(value, numbers.Real) and math.isfinite(value)
    except OverflowError:
        return False


def is_number(value: Any) -> bool:
    """Tell whether a value is a finite real number, and not a boolean."""
    return _is_finite(value) and not isinstance(value, bool)


def finite(value: Any, label: str) -> float:
    """Insist on a finite number."""
    if not is_number(value):
        raise InputError(f"{label} must be a finite number, not {value!r}.")
    return float(value)


def whole(value: Any, label: str, least: int = 1) -> int:
    """Insist on a whole number of at least some size."""
    if not is_number(value) or value != int(value) or value < least:
        raise InputError(f"{label} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def level(alpha: Any) -> float:
    """Insist on a significance level."""
    if not is_number(alpha) or not 0 < alpha < 1:
        raise InputError(
            f"alpha must lie strictly between 0 and 1, not {alpha!r}: 0.05 gives a 95% interval."
        )
    return float(alpha)
