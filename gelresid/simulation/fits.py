"""The fits of many simulated samples, with the search of a single fit made in batches."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from gelresid.estimation import flatness
from gelresid.estimation.constraints import read_constraints
from gelresid.estimation.dual import Weights
from gelresid.estimation.estimate import estimate, prepare
from gelresid.estimation.linear_parameters import solve_linear_each
from gelresid.estimation.method import Method
from gelresid.estimation.multistart import LEVEL, Effort
from gelresid.estimation.objectives import summed
from gelresid.estimation.refit import objective_for, refit_many
from gelresid.exceptions import ConvexHullError, DataError, GELError, IdentificationError
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import is_rough
from gelresid.moments.samples import Samples, Separate
from gelresid.moments.specification import BuiltModel
from gelresid.moments.stacks import Stack, likeness
from gelresid.moments.values import MomentValues
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray, IntArray

#: The errors that an unlucky sample may cause.
UNLUCKY = (ConvexHullError, DataError, IdentificationError)
#: A sample's number, its residuals, and rows of plain and of implied probabilities.
Fitted = tuple[int, FloatArray, FloatArray]
_BATCH_CELLS = 60_000
# In standard errors. The step that remains is allowed for, which leaves about the square of this.
_TOL = 1e-3


def _grouped(keys: dict[int, Hashable], length: Callable[[int], int]) -> Iterator[IntArray]:
    """Give batches of the samples that share a key, which None does with no other."""
    groups = defaultdict(list)
    for number, key in keys.items():
        groups[key].append(number)
    for key, numbers in groups.items():
        most = max(_BATCH_CELLS // length(numbers[0]), 1)
        for part in batches.split(len(numbers), most) if key is not None else ():
            yield np.array(numbers)[part]


class Draws:
    """Some samples' models, by number, ready to be fitted with any leading moments."""

    def __init__(self, models: dict[int, BuiltModel]) -> None:
        self.models = models
        keys = {
            number: None if built.specification.smoothing else likeness(built.problem)
            for number, built in models.items()
        }
        self._stacks = [
            (numbers, Stack([models[number].problem for number in numbers]))
            for numbers in _grouped(keys, self._length)
        ]
        self._unstacked = [number for number, key in keys.items() if key is None]

    def _length(self, number: int) -> int:
        return self.models[number].problem.sampling.n_rows

    def _problem(self, number: int, count: int) -> Problem:
        whole = self.models[number].problem
        return whole.without(range(count, len(whole.names))) if count < len(whole.names) else whole

    def _batches(self, count: int) -> Iterator[tuple[IntArray, Samples, list[FloatArray]]]:
        """Give the numbers of each batch, its samples, and the starts of their single fits."""
        for numbers, whole in self._stacks:
            stack, parameters = whole.leading(count), whole.problem.parameters
            start = np.tile(parameters.to_solver(parameters.start), (len(numbers), 1))
            setting = (stack, read_constraints(parameters), start, np.arange(len(numbers)))
            yield numbers, stack, [solve_linear_each(*setting)]
        ready, keys = {}, dict[int, Hashable]()
        for number in self._unstacked:
            problem, spec = self._problem(number, count), self.models[number].specification
            with contextlib.suppress(GELError):
                own = prepare(problem, read_constraints(problem.parameters), {}, spec.smoothing)
                problem, sampling, ready[number] = own.problem, own.problem.sampling, own
                if not (problem.numerical or is_rough(problem)):
                    sizes = len(problem.names), sampling.n_units, sampling.size, sampling.lr_scale
                    keys[number] = problem.parameters.names, sizes
        for numbers in _grouped(keys, self._length):
            starts = [np.array([ready[n].starts[end] for n in numbers]) for end in (0, -1)]
            yield numbers, Separate([ready[n].problem for n in numbers]), starts

    def _together(
        self, numbers: IntArray, samples: Samples, starts: list[FloatArray], method: Method
    ) -> Iterator[Fitted]:
        """Fit a batch, and pass over any sample whose minimum needs a closer look."""
        region, method = read_constraints(samples.problem.parameters), replace(method, tol=_TOL)
        objective = objective_for(samples, region, method, starts, Effort.FULL)
        runs = refit_many(objective, region, starts, method, effort=Effort.FULL)
        # A parameter may be flat at zero. Anywhere else it may be running away.
        sizes = np.where((start := samples.problem.parameters.start) == 0, 1.0, np.abs(start))
        away = flatness.is_flat(runs, flatness.NEARLY_FLAT) & (np.abs(runs.params) > 0.01 * sizes)
        away = away[:, flatness.nonlinear_parameters(samples.problem, region)].any(axis=1)
        if not len(runs := runs[runs.converged & (runs.curvature > 100 * LEVEL) & ~away]):
            return
        if method.family == "gmm":
            totals, omegas = summed(samples, runs.params, runs.owners, _mean_and_variance)
            runs.multipliers = -batches.total(linalg.invert(omegas), totals)
        units, counts = samples.units(runs.params, runs.owners), samples.counts(runs.owners)
        tilts = Weights(units, counts, method.carrier, runs.multipliers).tilt
        residuals = units.residual if isinstance(samples, Stack) else None  # type: ignore[attr-defined]
        for row, (owner, tilt) in enumerate(zip(runs.owners, tilts, strict=True)):
            if residuals is None:
                yield self._fitted(numbers[owner], samples.single(owner), runs.params[row], tilt)
            else:
                probs = np.array([samples.problem.sampling.base_probs, tilt / tilt.sum()])
                yield numbers[owner], residuals[row], probs

    def _fitted(
        self, number: int, problem: Problem, params: FloatArray, tilt: FloatArray
    ) -> Fitted:
        probs = np.array([problem.sampling.base_probs, problem.sampling.row_probs(tilt)])
        params = params + problem.parameters.shift(params)
        return number, self.models[number].equation.residual.values(params), probs

    def singly(self, numbers: Iterable[int], method: Method, count: int) -> Iterator[Fitted]:
        """Fit some samples as ``GELModel.fit`` does."""
        for number in numbers:
            problem, spec = self._problem(number, count), self.models[number].specification
            with contextlib.suppress(*UNLUCKY):
                region = read_constraints(problem.parameters)
                fit = estimate(problem, method, region, {}, spec.smoothing)[0]
                if fit.convergence.converged and len(fit.problem.names) == count:
                    yield self._fitted(number, fit.problem, fit.params, fit.unit_probs)

    @np.errstate(all="ignore")
    def fit(self, method: Method, count: int) -> list[Fitted]:
        """Fit each sample with so many moments, and pass over those that fail."""
        found = [
            fitted
            for numbers, samples, starts in self._batches(count)
            if len(samples.problem.names) == count and samples.problem.parameters.names
            for fitted in self._together(numbers, samples, starts, method)
        ]
        rest = sorted(self.models.keys() - {fitted[0] for fitted in found})
        return [*found, *self.singly(rest, method, count)]


def _mean_and_variance(units: MomentValues, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    return units.total(counts), units.cross(counts)
