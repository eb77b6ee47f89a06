"""Duan's smearing: the mean of the outcomes that a row would have with each of the residuals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gelresid.distribution.influence import Influence, Pooling, excess_covariance
from gelresid.distribution.target import Target
from gelresid.estimation.fit import Fit
from gelresid.expressions.transformation import OUTCOME, Transformation
from gelresid.numerics.arrays import BoolArray, FloatArray, IntArray
from gelresid.numerics.progress import shown
from gelresid.prediction.average import Average, Scenario
from gelresid.prediction.quadrature import Quadrature, Rule

_CELLS = 50_000
# Of the outcomes' spread. The gauge of the error is itself about a hundred times too cautious.
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Block:
    """Some ``rows`` with their ``values`` at the nodes of a rule, and their means' ``slopes``."""

    rows: IntArray
    rule: Rule
    values: FloatArray
    slopes: FloatArray


def _secants(
    transformation: Transformation, residuals: FloatArray, blur: float
) -> tuple[FloatArray, FloatArray]:
    """Give the inverse's mean slopes within ``blur`` of some residuals, and its mean values."""
    below, above = (transformation.invert(residuals + side)[0] for side in (-blur, blur))
    return (above - below) / (2 * blur), (above + below) / 2


@np.errstate(all="ignore")
def _blur(target: Target, transformation: Transformation) -> float:
    """Give the residuals' typical error, if the inverse bends sharply within it, and else zero.

    It does at the end of a range and at a cusp. A tangent there says little of what an error does.
    """
    if not transformation.size or not target.estimated:
        return 0.0
    blur = target.sample.scale * np.sqrt(target.fit.region.n_free / target.size)
    some = transformation.take(np.arange(0, transformation.size, -(-transformation.size // 50)))
    points = np.r_[
        target.values[:: -(-len(target.values) // 100)], target.values.min(), target.values.max()
    ]
    tangents = 1 / some.expand(some.invert(points[:, None])[0]).first[OUTCOME]
    close = np.abs(_secants(some, points[:, None], blur)[0] / tangents - 1) < 0.25
    return 0.0 if close.all() and not _extremes(target, transformation)[1].any() else blur


@np.errstate(all="ignore")
def _at_nodes(transformation: Transformation, rule: Rule, blur: float) -> tuple[FloatArray, ...]:
    """Give the outcomes, and their mean's gradient by the implicit function theorem."""
    places = outcomes = transformation.invert(rule.nodes[:, None])[0]
    if blur:
        rates, places = _secants(transformation, rule.nodes[:, None], blur)
        # An outcome at the end of its domain stays there, and may have no derivative.
        inner = np.take_along_axis(places, np.abs(rates).argmax(axis=0)[None], 0)
        places = np.where(rates == 0, inner, places)
    slopes = transformation.expand(places).first
    if not blur:
        rates = np.broadcast_to(1 / np.asarray(slopes[OUTCOME]), outcomes.shape)
    pieces = {i: -rule.plain @ (rates * slope) for i, slope in slopes.items() if i != OUTCOME}
    return outcomes, transformation.in_parameters(pieces) + rule.pulls @ rates


def _block(
    scenarios: Sequence[Scenario], rows: IntArray, rule: Rule, blur: float
) -> tuple[Block, BoolArray]:
    """Add up the scenarios in some rows, and mark those for which the rule is fine enough."""
    values: Any = 0.0
    slopes: Any = 0.0
    rounding: Any = 0.0
    for transformation, factors in scenarios:
        outcomes, gradient = _at_nodes(transformation.take(rows), rule, blur)
        values, slopes = values + factors[rows] * outcomes, slopes + factors[rows] * gradient
        rounding = rounding + 1e-13 * np.abs(factors[rows] * (rule.plain @ outcomes))
    good = np.ones(len(rows), bool)
    if not rule.exact:
        spread = np.abs(rule.plain) @ np.abs(values - rule.plain @ values)
        good = rule.error(values) <= _TOLERANCE * spread + rounding
    kept = slice(None) if good.all() else good
    return Block(rows[kept], rule, values[:, kept], slopes[:, kept]), good


def _blocks(
    quadrature: Quadrature, scenarios: Sequence[Scenario], rows: IntArray, linear: bool
) -> Iterator[Block]:
    """Visit each row once, with the coarsest rule that suits it."""
    fineness, small = 0, len(rows) * len(quadrature.target.values) <= _CELLS
    blur = 0.0 if linear else _blur(quadrature.target, scenarios[0][0].take(rows))
    while len(rows):
        rule = (
            quadrature.line if linear else quadrature.whole if small else quadrature.rule(fineness)
        )
        left = []
        count = min(-(-len(rows) * len(rule.nodes) // _CELLS), len(rows))
        for some in shown(np.array_split(rows, count), "predictions"):
            with np.errstate(all="ignore"):
                block, good = _block(scenarios, some, rule, blur)
            left.append(some[~good])
            yield from [block] * bool(good.any())
        rows, fineness = np.concatenate(left), fineness + 1


def _extremes(target: Target, transformation: Transformation) -> tuple[FloatArray, BoolArray]:
    return transformation.invert(np.array([[target.values.min()], [target.values.max()]]))


@np.errstate(all="ignore")
def count_outside(target: Target, transformation: Transformation) -> IntArray:
    """Count, for each row, the residuals that lie outside the range of its transformation."""
    counts, outside = np.zeros(transformation.size, int), _extremes(target, transformation)[1]
    if not len(rows := np.flatnonzero(outside.any(axis=0))):
        return counts
    order, copies = np.argsort(target.values), target.fit.sampling.copies
    ordered, some, size = target.values[order], transformation.take(rows), len(order)
    totals = np.append(0, np.cumsum(np.ones(size) if copies is None else copies[order]))
    # The residuals that lie off one end share that end as their outcome, and are a run in order.
    for side, ends in enumerate(some.ends):
        low, high = np.zeros(len(rows), int), np.full(len(rows), size)
        while (low < high).any():
            middle = np.minimum((low + high) // 2, size - 1)
            outcomes, beyond = some.invert(ordered[-1 - middle if side else middle][None])
            nearer = np.abs(outcomes - ends) < np.abs(outcomes - some.ends[1 - side])
            off = (beyond & (nearer | (outcomes == ends)))[0] & (low < high)
            low, high = np.where(off, middle + 1, low), np.where(off, high, np.maximum(middle, low))
        counts[rows] += (totals[-1] - totals[size - low] if side else totals[low]).astype(int)
    return counts


@np.errstate(all="ignore")
def _infinite_means(target: Target, transformation: Transformation) -> FloatArray:
    """Give the mean where some residual makes it infinite or undefined, and zero elsewhere."""
    outcomes = _extremes(target, transformation)[0]
    return np.where(np.isfinite(outcomes), 0.0, outcomes).sum(axis=0)


@np.errstate(all="ignore")
def row_means(quadrature: Quadrature, transformation: Transformation, linear: bool) -> FloatArray:
    """Give each row's mean outcome, and under it the standard error."""
    means = _infinite_means(quadrature.target, transformation)
    errors = np.full(len(means), np.nan)
    scenarios = [(transformation, np.ones(len(means)))]
    for block in _blocks(quadrature, scenarios, np.flatnonzero(means == 0), linear):
        means[block.rows] = found = block.rule.masses @ block.values
        influence = Influence(block.rule.pooling, block.values - found, -block.slopes)
        errors[block.rows] = influence.errors()
    return np.array([means, errors])


@dataclass(frozen=True)
class SmearedMean:
    """The outcome's mean; ``linear`` says that the residual is linear in the outcome."""

    quadrature: Quadrature
    linear: bool
    name = "mean"

    @property
    def fit(self) -> Fit:
        """Give the fit."""
        return self.quadrature.target.fit

    @property
    def probs(self) -> FloatArray:
        """Give the probabilities with which the fitted rows are averaged."""
        return self.quadrature.target.probs

    @property
    def scale(self) -> float:
        """Give the spread of the residuals."""
        return self.quadrature.target.sample.scale

    def average(self, scenarios: Sequence[Scenario]) -> Average:
        """Average a sum of scenarios over the fitted rows, or over one that stands for them all."""
        target, size = self.quadrature.target, scenarios[0][0].size
        if any(_infinite_means(target, transformation).any() for transformation, _ in scenarios):
            return Average.undefined(self.fit)
        probs, plain = (self.probs, self.fit.sampling.base_probs) if size > 1 else np.ones((2, 1))
        gradient = np.zeros(len(self.fit.params))
        means, by_rule = np.zeros(size), dict[int, tuple[Rule, FloatArray]]()
        for block in _blocks(self.quadrature, scenarios, np.arange(size), self.linear):
            means[block.rows] = block.rule.masses @ block.values
            gradient += block.slopes @ plain[block.rows]
            total = by_rule.setdefault(id(block.rule), (block.rule, 0 * block.rule.nodes))[1]
            total += block.values @ probs[block.rows]
        value = float(probs @ means)
        smeared = sum(rule.matrix @ total for rule, total in by_rule.values()) - value
        return Average(value, means, gradient, smeared)

    def covariance(self, averages: Sequence[Average]) -> FloatArray:
        """Give the covariance of several averages, under the fit's ``cov_type``."""
        # A row counts twice: through its regressors, and through its residual.
        parts = (each.rows - each.value + each.smeared for each in averages)
        own = np.column_stack([np.broadcast_to(part, self.probs.shape) for part in parts])
        slopes = np.column_stack([average.gradient for average in averages])
        influence = Influence(Pooling.by_row(self.quadrature.target), own, -slopes)
        loadings = influence.loadings()
        return influence.covariance() + loadings.T @ excess_covariance(self.fit) @ loadings
