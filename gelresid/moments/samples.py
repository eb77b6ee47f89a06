"""Samples of one model, which the solver takes together; a fit's own data are one such sample."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gelresid.moments.batch_moments import BatchMoments
from gelresid.moments.problem import Problem
from gelresid.moments.values import MomentValues, Several
from gelresid.numerics.arrays import FloatArray, IntArray


class Samples:
    """The data of a ``problem``. Subclasses hold ``count`` samples that it stands for."""

    count = 1

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def moments(self) -> BatchMoments:
        """Give the problem's own moments at a batch of parameters."""
        return BatchMoments(self.problem)

    @property
    def most(self) -> int:
        """Count the evaluations that are best made at once."""
        return self.moments.most

    def single(self, number: int) -> Problem:
        """Give the model on one sample."""
        return self.problem

    def units(self, params: FloatArray, numbers: IntArray) -> MomentValues:
        """Evaluate the units' moments in some samples, each at its own parameters."""
        return self.moments(params)

    def counts(self, numbers: IntArray) -> FloatArray | None:
        """Count each unit in some samples, in one row if they share it; None means once."""
        return self.problem.sampling.counts

    def first_squares(self, numbers: IntArray, anew: bool) -> FloatArray:
        """Give the inverse of the weight of two-stage least squares, as ``Problem`` does."""
        return self.problem.first_squares(self.counts(numbers) if anew else None)


class Resamples(Samples):
    """The units of one sample, each repeated as often as a row of ``table`` says."""

    def __init__(self, whole: Samples, table: FloatArray) -> None:
        self.problem, self.table, self.count = whole.problem, table, len(table)
        self.moments = whole.moments
        self.problem = self.single(0)

    def single(self, number: int) -> Problem:
        return self.problem.resampled(self.table[number])

    def counts(self, numbers: IntArray) -> FloatArray:
        return self.table[numbers]


class Separate(Samples):
    """Models of one shape, each of which evaluates its own moments."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problem, self.problems, self.count = problems[0], problems, len(problems)

    def single(self, number: int) -> Problem:
        return self.problems[number]

    def units(self, params: FloatArray, numbers: IntArray) -> MomentValues:
        pairs = zip(numbers, params, strict=True)
        return Several([self.problems[number].units(row) for number, row in pairs])

    def counts(self, numbers: IntArray) -> FloatArray:
        return np.array([self.problems[number].sampling.frequencies for number in numbers])

    def first_squares(self, numbers: IntArray, anew: bool) -> FloatArray:
        own = (self.problems[number] for number in numbers)
        return np.array([p.first_squares(p.sampling.frequencies if anew else None) for p in own])
