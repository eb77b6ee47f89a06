"""A run of draws from one design at one sample size.

The solver and the kernel sums are those behind ``GELModel.fit`` and ``residual_density``, with a
batch of draws in place of one sample.
"""

import contextlib
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gelresid.estimation.method import Method
from gelresid.exceptions import GELWarning, InputError
from gelresid.moments.build import build_model
from gelresid.moments.specification import BuiltModel, specify
from gelresid.numerics import batches
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.simulation.designs import TARGETS, Design
from gelresid.simulation.fits import UNLUCKY, Draws, Fitted
from gelresid.smoothing.bandwidths import select_bandwidth
from gelresid.smoothing.kernels import get_kernel
from gelresid.smoothing.sample import Sample
from gelresid.smoothing.sums import kernel_sum

INFEASIBLE = "infeasible"
_NUMBERS_HELD = 1_200_000


class Estimator(NamedTuple):
    """One curve that is computed from each draw."""

    method: str
    k_moments: int
    target: str
    weighted: bool


def build(design: Design, data: Any) -> BuiltModel:
    """Set up a design's model on one sample."""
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
        problem = build(design, design.draw(np.random.default_rng(seed), n)[0]).problem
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
                problem = build(self.design, data).problem
            except UNLUCKY:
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


def _errors(cell: Cell, samples: list[Fitted], target: str, count: int) -> FloatArray:
    """Give each sample's raw estimates under so many rows of probabilities, less the truth."""
    kernel, derivative, bandwidth = get_kernel(), TARGETS[target], cell.bandwidths[target]
    if len(samples) > 1 and (
        isinstance(bandwidth, str) or not bandwidth or len({len(s[1]) for s in samples}) > 1
    ):
        return np.concatenate([_errors(cell, [sample], target, count) for sample in samples])
    values, probs = samples[0][1], samples[0][2][:count]
    if len(samples) > 1:
        values, probs = np.array([s[1] for s in samples]), np.array([s[2][:count] for s in samples])
    if isinstance(bandwidth, str):
        sample = Sample.of(values, probs[0], 1 / float(probs[0] @ probs[0]))
        bandwidth = select_bandwidth(bandwidth, sample, kernel, derivative)
    curves = kernel_sum(values, probs, cell.points, kernel, bandwidth, derivative)
    return curves.reshape(len(samples), count, -1) - cell.truth[target]


def _samples(cell: Cell, numbers: IntArray) -> Iterator[tuple[str, int, list[Fitted]]]:
    """Give the true errors of some draws, and then the residuals of each model."""
    models, known = dict[int, BuiltModel](), list[Fitted]()
    for number in numbers.tolist():
        data, errors = cell.sample(number)
        known.append(
            (number, np.asarray(errors, float), np.full((1, len(errors)), 1 / len(errors)))
        )
        with contextlib.suppress(*UNLUCKY):
            models[number] = build(cell.design, data)
    yield INFEASIBLE, 0, known
    samples = Draws(models)
    for method, k in dict.fromkeys((method, k) for method, k, _ in cell.columns if k):
        if fitted := samples.fit(cell.methods[method], k):
            yield method, k, fitted


def run_draws(cell: Cell, first: int, count: int) -> dict[str, FloatArray]:
    """Give each estimator's summed error on the grid, and its squared error in each draw.

    The integrated squared error of a failed fit is NaN.
    """
    sums = np.zeros((len(cell.estimators), len(cell.points)))
    squares, weights = np.full((count, len(cell.estimators)), np.nan), cell.quadrature
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GELWarning)
        for rows in batches.split(count, max(_NUMBERS_HELD // (5 * cell.n + len(cell.points)), 1)):
            for method, k, samples in _samples(cell, first + rows):
                places = [sample[0] - first for sample in samples]
                for target in TARGETS:
                    columns = cell.columns[method, k, target]
                    gaps = _errors(cell, samples, target, len(columns))
                    sums[columns] += gaps.sum(axis=0)
                    squares[np.ix_(places, columns)] = gaps**2 @ weights
    return {"sums": sums, "squares": squares}
