"""A run of draws from one design at one sample size.

The fits and kernel sums are the very ones behind ``GELModel.fit`` and ``residual_density``. They
are called without those wrappers, whose labelling would take a third of the study's time.
"""

import itertools
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gelresid.estimation.estimate import estimate
from gelresid.estimation.fit import Fit
from gelresid.estimation.method import Method
from gelresid.estimation.region import read_region
from gelresid.exceptions import (
    ConvexHullError,
    DataError,
    GELWarning,
    IdentificationError,
    InputError,
)
from gelresid.moments.build import build_model
from gelresid.moments.specification import BuiltModel, specify
from gelresid.numerics.arrays import FloatArray
from gelresid.simulation.designs import TARGETS, Design
from gelresid.smoothing.bandwidths import select_bandwidth
from gelresid.smoothing.kernels import get_kernel
from gelresid.smoothing.sample import Sample
from gelresid.smoothing.sums import kernel_sum

INFEASIBLE = "infeasible"
# In standard errors: far below the Monte Carlo error, and a Newton step sooner than the default.
_TOLERANCE = 1e-4
_UNLUCKY = (ConvexHullError, DataError, IdentificationError)


class Estimator(NamedTuple):
    """One curve that is computed from each draw."""

    method: str
    k_moments: int
    target: str
    weighted: bool


def _build(design: Design, data: Any) -> BuiltModel:
    return build_model(specify(design.formula, **design.options), data, design.functions)


@dataclass(frozen=True)
class Cell:
    """A design at one sample size, with the truth on the grid and the estimators to run."""

    design: Design
    n: int
    seed: int
    points: FloatArray
    truth: dict[str, FloatArray]
    bandwidths: dict[str, float | str]
    methods: dict[str, Method]
    estimators: tuple[Estimator, ...]

    @classmethod
    def of(
        cls, design: Design, n: int, methods: dict[str, Method], seed: int, points: FloatArray
    ) -> "Cell":
        """List the estimators; a just-identified model has only one, whatever the method."""
        problem = _build(design, design.draw(np.random.default_rng(seed), n)[0]).problem
        fewest, most = len(problem.parameters.names), len(problem.names)
        estimators = [Estimator(INFEASIBLE, 0, target, False) for target in TARGETS]
        for k in design.moments or (most,):
            if not fewest <= k <= most:
                raise InputError(f"Each of moments must be from {fewest} to {most}, not {k}.")
            alone = ["cue"] if "cue" in methods else list(methods)[:1]
            forms = [
                (t, weighted) for t in TARGETS for weighted in (False, True)[: 1 + (k > fewest)]
            ]
            estimators += [
                Estimator(m, k, *f) for m in (methods if k > fewest else alone) for f in forms
            ]
        truth = {"pdf": design.pdf(points), "cdf": design.cdf(points)}
        bandwidths = {target: design.bandwidth(n, target) for target in TARGETS}
        return cls(design, n, seed, points, truth, bandwidths, methods, tuple(estimators))

    def sample(self, number: int) -> tuple[Any, FloatArray]:
        """Draw one sample, from a stream that depends on nothing but its own identity."""
        key = (zlib.crc32(self.design.name.encode()), self.n, number)
        return self.design.draw(
            np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key)), self.n
        )

    def probe(self, data: Any) -> FloatArray:
        """Give a sample's moments near the start, if the design's own functions shape them."""
        if not self.design.functions:
            return np.zeros(0)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", GELWarning)
            try:
                problem = _build(self.design, data).problem
            except _UNLUCKY:
                return np.zeros(0)
            start, undo = problem.parameters.start, np.linalg.inv(problem.basis)
            points = (problem.parameters.to_solver(start + shift) for shift in (0.0, 0.01))
            moments = [undo @ problem.units(point).values for point in points]
        # Single precision hides the last digits, which differ between machines.
        return np.sqrt(np.mean(np.square(moments), axis=-1)).astype(np.float32).astype(float)

    @property
    def quadrature(self) -> FloatArray:
        """Give the weights of the trapezoid rule on the grid."""
        return np.convolve(np.diff(self.points), [0.5, 0.5])

    @cached_property
    def columns(self) -> dict[tuple[str, int, str], list[int]]:
        """Number the estimators of each fit and target, the unweighted one first."""
        columns: dict[tuple[str, int, str], list[int]] = {}
        for number, estimator in enumerate(self.estimators):
            columns.setdefault(estimator[:3], []).append(number)
        return columns


def _fits(cell: Cell, data: Any) -> Iterator[tuple[str, int, FloatArray, Fit]]:
    """Fit every model, each from the last estimate, and pass over those that fail."""
    try:
        built = _build(cell.design, data)
    except _UNLUCKY:
        return
    whole, start = built.problem, dict[int, float]()
    region, smoothing = read_region(whole.parameters), built.specification.smoothing
    wanted = dict.fromkeys((method, k) for method, k, _ in cell.columns if k)
    problems = {k: whole.without(range(k, len(whole.names))) for k in {k for _, k in wanted}}
    for method, k in sorted(wanted, key=lambda pair: -pair[1]):
        try:
            settings = replace(cell.methods[method], tol=_TOLERANCE)
            fit = estimate(problems[k], settings, region, start, smoothing)[0]
        except _UNLUCKY:
            continue
        if fit.convergence.converged and len(fit.problem.names) == k:
            start = dict(enumerate(fit.estimates))
            yield method, k, built.equation.residual.values(fit.params), fit


def _errors(cell: Cell, values: FloatArray, probs: FloatArray, target: str) -> FloatArray:
    """Give the raw estimate under each row of probabilities, less the truth."""
    kernel, derivative, bandwidth = get_kernel(), TARGETS[target], cell.bandwidths[target]
    if isinstance(bandwidth, str):
        sample = Sample.of(values, probs[0], 1 / float(probs[0] @ probs[0]))
        bandwidth = select_bandwidth(bandwidth, sample, kernel, derivative)
    return (
        kernel_sum(values, probs, cell.points, kernel, bandwidth, derivative) - cell.truth[target]
    )


def run_draws(cell: Cell, first: int, count: int) -> dict[str, FloatArray]:
    """Give each estimator's summed error on the grid, and its squared error in each draw.

    The integrated squared error of a failed fit is NaN.
    """
    sums = np.zeros((len(cell.estimators), len(cell.points)))
    squares, weights = np.full((count, len(cell.estimators)), np.nan), cell.quadrature
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GELWarning)
        for row in range(count):
            data, errors = cell.sample(first + row)
            samples = [
                (
                    INFEASIBLE,
                    0,
                    np.asarray(errors, float),
                    np.full((1, len(errors)), 1 / len(errors)),
                )
            ]
            for method, k, residuals, fit in _fits(cell, data):
                samples.append(
                    (method, k, residuals, np.array([fit.sampling.base_probs, fit.row_probs]))
                )
            for (method, k, values, probs), target in itertools.product(samples, TARGETS):
                columns = cell.columns[method, k, target]
                gaps = _errors(cell, values, probs[: len(columns)], target)
                sums[columns] += gaps
                squares[row, columns] = gaps**2 @ weights
    return {"sums": sums, "squares": squares}
