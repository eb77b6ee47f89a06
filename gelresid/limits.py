"""The sizes beyond which a request is refused, before any memory is spent on it."""

from collections.abc import Sequence

import numpy as np

from gelresid.exceptions import FormulaError, InputError

MAX_CHARACTERS = 50_000
MAX_NESTING = 30
MAX_OPERATIONS = 150
MAX_TERMS = 2_000
MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000
MAX_DEGREE = 30
MAX_VECTOR = 1_000_000
MAX_SHIFTS = 200
MAX_ORDER_OF_FACTORS = 11
MAX_MAGNITUDE = 1e100
MAX_REPEATED_ROWS = 20_000_000


def check_design(rows: int, columns: int, culprit: str, remedy: str) -> None:
    """Refuse a design matrix that is too wide or too large."""
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise FormulaError(
            f"With {culprit} the design would have {columns:,} columns and {rows:,} rows; the "
            f"limit is {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. {remedy}"
        )


MAX_REPS = 10_000_000
MAX_JACKKNIFE_UNITS = 20_000
MAX_JOBS = 1_024
MAX_KERNEL_ORDER = 40
MAX_POINTS = 100_000_000
MAX_DRAWS = 1_000_000
MAX_SAMPLE_SIZE = 100_000_000
MAX_STUDY_SIZES = 1_000
MAX_STUDY_POINTS = 100_000
MAX_STUDY_NUMBERS = 1_000_000_000


def check_count(value: object, most: int, label: str, remedy: str) -> None:
    """Refuse a count that is too large; whether it is a count at all is checked elsewhere."""
    if isinstance(value, int | float | np.integer | np.floating) and value > most:
        raise InputError(f"{label} may be at most {most:,}. {remedy}")


def check_length(values: object, most: int, label: str, remedy: str) -> None:
    """Refuse too long a list before it is copied, for a range may stand for any length."""
    if isinstance(values, range):
        # len() overflows on the longest ranges.
        values = values[: most + 1]
    length = len(values) if isinstance(values, Sequence) else getattr(values, "size", 0)
    check_count(length, most, f"The number of {label}", remedy)
