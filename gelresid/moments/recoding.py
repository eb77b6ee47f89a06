"""How the moments of some rows respond to a change in the units or the origin of the data."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gelresid.exceptions import GELError
from gelresid.expressions.expression import Differentiable, Exact, Expression, Fixed, Input
from gelresid.expressions.jets import Jet
from gelresid.moments.blocks import ExtraMoment, FunctionBlock, Instrumented, MomentBlock
from gelresid.moments.user_columns import number_columns, with_column
from gelresid.numerics.arrays import FloatArray, IntArray

_STEP = 1e-5
_HIGHEST_POWER = 6


@dataclass(frozen=True)
class Response:
    """A block at some parameters, with the rows along the last axis.

    ``moments`` has all its moments. ``values`` has those that are followed, of which one stands for
    all of a residual's products with instruments. ``by_params`` has their derivatives in each
    parameter, and ``by_data`` those in each recoding of the data, under a key that blocks share.
    """

    moments: FloatArray
    values: FloatArray
    by_params: FloatArray
    by_data: dict[Any, FloatArray]


def _columns(expression: Expression) -> list[Fixed]:
    """List the parts of an expression that are numbers from the data."""
    parts = [part for part in expression.parts() if isinstance(part, Fixed)]
    arrays = [part for part in parts if np.shape(part.value) == (expression.size,)]
    return [part for part in arrays if np.asarray(part.value).dtype.kind in "iuf"]


def _recodings(columns: dict[int, FloatArray]) -> dict[int, list[FloatArray]]:
    """Give each column's rates of change as it is rescaled or shifted, or a base of it is."""
    rates = {key: [values, np.ones(len(values))] for key, values in columns.items()}
    table = np.array(list(columns.values())).T
    for key, base in columns.items() if len(columns) > 1 and np.isfinite(table).all() else ():
        if len(np.unique(base)) <= 2 * _HIGHEST_POWER:
            continue
        # A power such as x^3 was computed beforehand, and moves when the origin of x does.
        powers = np.vander((base - base.mean()) / base.std(), _HIGHEST_POWER + 1, increasing=True)
        weights = np.linalg.lstsq(powers, table, rcond=None)[0]
        exact = (table - powers @ weights).std(axis=0) < 1e-10 * table.std(axis=0)
        slopes = (powers[:, :-1] * np.arange(1, _HIGHEST_POWER + 1)) @ weights[1:]
        for other, slope, follows in zip(columns, slopes.T, exact, strict=True):
            rates[other] += [slope] * bool(follows and other != key)
    return rates


def _with_inputs(root: Differentiable, inputs: dict[int, Input], rows: IntArray) -> Differentiable:
    """Copy a tree, with inputs in the place of some of its fixed parts."""
    copies: dict[int, Differentiable] = dict(inputs)

    def copy(part: Differentiable) -> Differentiable:
        if id(part) not in copies and isinstance(part, Exact):
            copies[id(part)] = replace(part, arguments=tuple([copy(a) for a in part.arguments]))
        elif id(part) not in copies and isinstance(part, Fixed) and np.ndim(part.value):
            copies[id(part)] = Fixed(part.value[rows]) if len(part.value) > rows[-1] else part
        return copies.get(id(part), part)

    return copy(root)


def _of_expression(
    block: Instrumented | ExtraMoment,
    params: FloatArray,
    rows: IntArray,
    recodings: dict[int, list[FloatArray]],
) -> Response:
    expression, keys = block.expression, [id(part) for part in _columns(block.expression)]
    variables = [
        v
        if v.loadings is None or v.loadings.shape[1] == 1
        else replace(v, loadings=v.loadings[:, rows])
        for v in expression.variables
    ]
    inputs = {key: Input(len(variables) + number) for number, key in enumerate(keys)}
    values = [v.value(params) for v in variables] + [recodings[key][0] for key in keys]
    jets = [Jet(value, {number: 1.0}) for number, value in enumerate(values)]
    jet = (root := _with_inputs(expression.root, inputs, rows)).evaluate(jets)
    instruments = np.ones((1, len(rows)))
    if isinstance(block, Instrumented):
        instruments = block.instruments[:, rows]
    blend = np.cos(np.arange(len(instruments)))[None] @ instruments
    by_params = np.zeros((len(params), *blend.shape))
    by_data: dict[Any, FloatArray] = {}
    for number, variable in enumerate(variables):
        if number not in jet.first:
            continue
        slope, span = blend * jet.first[number], variable.span
        by_params[span] += slope * (
            1.0 if variable.loadings is None else variable.loadings[:, None]
        )
        if variable.loadings is not None and variable.loadings.shape[1] > 1:
            # A new origin for a regressor shifts its index in proportion to the coefficient.
            by_data |= {("index", i): slope * params[i] for i in range(span.start, span.stop)}
    for key in keys:
        own = inputs[key].number
        for number, rate in enumerate(recodings[key]):
            change = jet.first.get(own, 0.0) * rate
            if not (expression.batchable or expression.numerical):
                # Where rows draw on each other, the rate must enter before they are combined.
                seeded = [Jet(x, {own: rate} if i == own else None) for i, x in enumerate(values)]
                change = root.evaluate(seeded).first.get(own, 0.0)
            by_data[key, number] = blend * change
    return Response(instruments * jet.value, blend * jet.value, by_params, by_data)


def _of_function(block: FunctionBlock, params: FloatArray, rows: IntArray) -> Response:
    moments, function, by_data = block.source.at(params), block.source.moments, {}
    values = moments.values[:, rows]

    def recoded(keys: tuple[Any, ...], column: FloatArray) -> FloatArray:
        return replace(function, data=with_column(function.data, keys, column))(params)[rows].T

    for number, (keys, column) in enumerate(number_columns(function.data)):
        for kind, rate in enumerate((column, np.abs(column).min() or column.std())):
            # The function may refuse a recoded column, such as one that it uses as an index.
            with contextlib.suppress(GELError):
                if np.array_equal(above := recoded(keys, column + _STEP * rate), values):
                    break
                below = recoded(keys, column - _STEP * rate)
                by_data["column", number, kind] = (above - below) / (2 * _STEP)
    return Response(values, values, moments.derivatives[..., rows], by_data)


def responses(
    blocks: tuple[MomentBlock, ...], points: list[FloatArray], rows: IntArray
) -> list[list[Response]]:
    """Describe the blocks that can be recoded, on some rows, at each of several points."""
    written = [block for block in blocks if isinstance(block, Instrumented | ExtraMoment)]
    columns = {id(c): c.value[rows].astype(float) for b in written for c in _columns(b.expression)}
    recodings = _recodings(columns)
    return [
        [_of_expression(block, params, rows, recodings) for block in written]
        + [_of_function(b, params, rows) for b in blocks if isinstance(b, FunctionBlock)]
        for params in points
    ]
