"""The sizes beyond which a formula is refused, before any memory is spent on it."""

from gelresid.exceptions import FormulaError

MAX_CHARACTERS = 50_000
MAX_NESTING = 30
MAX_OPERATIONS = 150
MAX_TERMS = 2_000
MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000
MAX_DEGREE = 30
MAX_VECTOR = 1_000_000
MAX_PARTS = 100_000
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
