"""Checks of a compiled expression: that it is defined, and that its rows are apart."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gelresid.data import columns
from gelresid.exceptions import DataError, GELError
from gelresid.expressions.compiler import summarises_estimates
from gelresid.expressions.expression import Expression, Fixed, Numerical
from gelresid.expressions.jets import Jet
from gelresid.expressions.values import agree, has_length
from gelresid.numerics.arrays import FloatArray


def require_defined(expression: Expression, params: FloatArray, label: str) -> FloatArray:
    """Evaluate an expression, naming the part at fault if it is not finite."""
    values = expression.values(params)
    remedy = "Check the data, and that the parameters (or their starts) are in its domain."
    try:
        columns.require_finite(values, label, remedy)
    except DataError:
        for part in expression.parts():
            if isinstance(part, Fixed) and part.label:
                columns.require_finite(part.value, f"The expression {part.label!r}")
        raise
    return values


def _altered(values: list[Any], varied: list[int], size: int) -> Iterator[tuple[Any, list[Any]]]:
    """Give rows that are left alone, and arguments whose other rows are set to an extreme."""
    order = np.arange(size)
    for changed in (order % 2 == 0, order % 2 == 1):
        for extreme in (np.nanmin, np.nanmax):
            altered = list(values)
            for i in varied:
                altered[i] = np.where(changed, extreme(values[i]), values[i])
            yield ~changed, altered


def _mixes_rows(part: Numerical, values: list[Any], varied: list[int], size: int) -> bool:
    """Try whether changing some rows of the ``varied`` arguments changes the value in others."""
    try:
        result = part.apply(values)
        if not has_length(result, size):
            return size > 1
        trials = _altered(values, varied, size)
        return not all(agree(result[kept], part.apply(altered)[kept]) for kept, altered in trials)
    except GELError:
        return False


def nudged(start: FloatArray) -> FloatArray:
    """Give a point near a start, at which no derivative vanishes just because the start is zero."""
    return start + 0.1 * np.cos(np.arange(1.0, len(start) + 1)) * np.where(start == 0, 1.0, start)


@np.errstate(all="ignore")
def rows_are_apart(expression: Expression) -> bool:
    """Refuse a function that mixes rows of estimated values; say if none mixes those of data."""
    size, start, apart = expression.size, expression.start, True
    for part in expression.parts() if expression.numerical else ():
        for params in (start, nudged(start)) if isinstance(part, Numerical) else ():
            assert isinstance(part, Numerical)
            inputs = [Jet(variable.value(params)) for variable in expression.variables]
            try:
                values = [argument.evaluate(inputs).value for argument in part.arguments]
            except GELError:
                continue
            rows = [
                i
                for i, value in enumerate(values)
                if np.shape(value) == (size,)
                and np.asarray(value).dtype == float
                and np.isfinite(value).any()
            ]
            moving = [i for i in rows if part.arguments[i].inputs]
            fixed = [i for i in rows if i not in moving]
            if moving and _mixes_rows(part, values, moving, size):
                raise summarises_estimates(part.label)
            apart = apart and not (fixed and _mixes_rows(part, values, fixed, size))
    return apart
