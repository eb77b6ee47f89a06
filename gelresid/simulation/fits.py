"""The fits of many samples, solved together wherever a single fit's search would end the same way.

A sample whose minimum is not clear, or may not be the one that ``fit`` keeps, gets that very fit.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

import numpy as np

from gelresid.estimation.batches import can_batch
from gelresid.estimation.estimate import estimate, prepare
from gelresid.estimation.method import Method
from gelresid.estimation.region import read_region
from gelresid.exceptions import ConvexHullError, DataError, GELError, IdentificationError
from gelresid.moments.evaluated import Evaluated, Several
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import is_rough
from gelresid.moments.specification import BuiltModel
from gelresid.moments.stacks import Stack, likeness
from gelresid.numerics import batches
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.simulation.searches import ACCURACY, Fitted, Group, Starts, fit_stack

#: The errors that an unlucky sample may cause.
UNLUCKY = (ConvexHullError, DataError, IdentificationError)
_BATCH_CELLS = 60_000


def _grouped(keys: dict[int, Hashable], length: Callable[[int], int]) -> Iterator[IntArray]:
    """Give batches of the samples that share a key, which None does with no other."""
    groups = defaultdict(list)
    for number, key in keys.items():
        groups[key].append(number)
    for key, numbers in groups.items():
        most = max(_BATCH_CELLS // length(numbers[0]), 1)
        for part in batches.split(len(numbers), most) if key is not None else ():
            yield np.array(numbers)[part]


class Samples:
    """Some samples' models, by number, ready to be fitted with any leading moments."""

    def __init__(self, models: dict[int, BuiltModel]) -> None:
        self.models = models
        keys = {
            number: None if built.specification.smoothing else likeness(built.problem)
            for number, built in models.items()
        }
        self._stacks = [
            (numbers, Stack.of([models[number].problem for number in numbers]))
            for numbers in _grouped(keys, self._length)
        ]
        self._starts: dict[tuple[int, int], Starts] = {}
        self._unstacked = [number for number, key in keys.items() if key is None]

    def _length(self, number: int) -> int:
        return self.models[number].problem.sampling.n_rows

    def _problem(self, number: int, count: int) -> Problem:
        whole = self.models[number].problem
        return whole.without(range(count, len(whole.names))) if count < len(whole.names) else whole

    def _in_stacks(self, method: Method, count: int) -> Iterator[Fitted]:
        for place, (numbers, whole) in enumerate(self._stacks):
            problem, stack = self._problem(numbers[0], count), whole.leading(count)
            region = read_region(problem.parameters)
            if can_batch(method, [region]) and len(problem.names) == count and region.n_free:
                group = Group(problem, method, region, stack)
                if (place, count) not in self._starts:
                    self._starts[place, count] = Starts.of(group, len(numbers))
                yield from fit_stack(group, stack, numbers, self._starts[place, count])

    def _each_evaluated(self, method: Method, count: int) -> Iterator[Fitted]:
        """Fit models of any other kind, each from the start that a single fit would take."""
        ready, keys = {}, dict[int, Hashable]()
        for number in self._unstacked if can_batch(method, []) else ():
            problem, smoothing = (
                self._problem(number, count),
                self.models[number].specification.smoothing,
            )
            with contextlib.suppress(GELError):
                own = ready[number] = prepare(
                    problem, read_region(problem.parameters), {}, smoothing
                )
                problem, sampling = own.problem, own.problem.sampling
                plain = sampling.counts is None and not (problem.numerical or is_rough(problem))
                # A first step's weight must be the same in all the samples of a batch.
                plain &= method.family == "gel" or (
                    problem.instrumental and not problem.has_first_step
                )
                if plain and len(problem.names) == count and problem.parameters.names:
                    keys[number] = problem.parameters.names, sampling.n_units, sampling.overlap
        for numbers in _grouped(keys, self._length):
            problems, owners = [ready[n].problem for n in numbers], np.arange(len(numbers))

            def moments(
                params: FloatArray, members: IntArray, own: Sequence[Problem] = problems
            ) -> Evaluated:
                return Several([own[i].units(row) for i, row in zip(members, params, strict=True)])

            group = Group(problems[0], method, read_region(problems[0].parameters), moments)
            minima = group.solve(owners, np.array([ready[n].starts[0] for n in numbers]), ACCURACY)
            kept, doubtful, roots = group.sort(minima)
            if not (kept := kept & ~doubtful & (roots | (not group.prone))).any():
                continue
            tilts = group.tilts(moments(minima.params[kept], owners[kept]), minima[kept])
            for i, tilt in zip(owners[kept], tilts, strict=True):
                yield self._fitted(numbers[i], problems[i], minima.params[i], tilt)

    def _fitted(
        self, number: int, problem: Problem, params: FloatArray, tilt: FloatArray
    ) -> Fitted:
        probs = np.array([problem.sampling.base_probs, problem.sampling.row_probs(tilt)])
        return number, self.models[number].equation.residual.values(params), probs

    def singly(self, numbers: Iterable[int], method: Method, count: int) -> Iterator[Fitted]:
        """Fit some samples as ``GELModel.fit`` does."""
        for number in numbers:
            problem, spec = self._problem(number, count), self.models[number].specification
            with contextlib.suppress(*UNLUCKY):
                region = read_region(problem.parameters)
                fit = estimate(problem, method, region, {}, spec.smoothing)[0]
                if fit.convergence.converged and len(fit.problem.names) == count:
                    yield self._fitted(number, fit.problem, fit.params, fit.unit_probs)

    @np.errstate(all="ignore")
    def fit(self, method: Method, count: int) -> list[Fitted]:
        """Fit each sample with so many moments, and pass over those that fail."""
        found = [*self._in_stacks(method, count), *self._each_evaluated(method, count)]
        rest = sorted(self.models.keys() - {fitted[0] for fitted in found})
        return [*found, *self.singly(rest, method, count)]
