"""A single fit's search, made in a batch of samples that each have their own data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gelresid.estimation.batches import LINEAR_CURVATURE, Minima, Moments, second_step, solve_batch
from gelresid.estimation.carriers import CUE, Carrier
from gelresid.estimation.criteria import Profile
from gelresid.estimation.doubt import SHALLOW, may_have_rivals, prone_to_close_minima
from gelresid.estimation.flatness import nonlinear_parameters
from gelresid.estimation.lagrangian import Quadratic, Weights
from gelresid.estimation.method import Method
from gelresid.estimation.region import Region
from gelresid.estimation.scatter import CLOSE, FURTHER
from gelresid.estimation.screening import ROUGH
from gelresid.estimation.search import DECISIVE, REMOTE
from gelresid.moments.evaluated import Evaluated
from gelresid.moments.problem import Problem
from gelresid.moments.stacks import Stack
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import BoolArray, FloatArray, IntArray

# A decrement, after which one more step leaves about a millionth of a standard error.
ACCURACY, _ROOT = 1e-6, 1e-7
# A further start that is still higher after so many passes is given up. Its end is only rough, so
# one within the margin is not known to be higher.
_FURTHER_PASSES, _MARGIN = 30, 1e-3
# A nonlinear model's minimum with less curvature is left to a single fit.
_CURVATURE = 0.01

#: A sample's number, its residuals, and rows of plain and of implied probabilities.
Fitted = tuple[int, FloatArray, FloatArray]


@dataclass(frozen=True)
class Group:
    """Samples with moments of one shape, which ``problem`` stands for."""

    problem: Problem
    method: Method
    region: Region
    moments: Moments

    @property
    def curved(self) -> list[int]:
        return nonlinear_parameters(Profile(self.problem, self.method.carrier), self.region)

    @property
    def small(self) -> bool:
        """Tell whether the path of a run may decide at which minimum it ends."""
        return prone_to_close_minima(Profile(self.problem, CUE))

    def solve(
        self,
        owners: IntArray,
        starts: FloatArray,
        accuracy: float,
        guesses: FloatArray | None = None,
        **limits: Any,
    ) -> Minima:
        """Minimise from some starts, each in the sample that owns it."""
        problem, counts, carrier = self.problem, None, self.method.carrier
        origin = np.zeros((len(starts), len(problem.names))) if guesses is None else guesses, starts

        def moments(params: FloatArray, members: IntArray) -> Evaluated:
            return self.moments(params, owners[members])

        own: Carrier | Quadratic = carrier
        if self.method.family == "gmm":
            counts = np.ones((len(starts), problem.sampling.n_units))
            own = second_step(problem, moments, counts, origin, self.region)
        # With heavy tails, CUE has minima side by side at any size.
        bounded = self.method.family == "gel" and not carrier.positive
        return solve_batch(
            moments,
            counts,
            own,
            origin,
            self.region.directions,
            accuracy,
            strict=self.small or bounded,
            **limits,
        )

    def sort(self, minima: Minima) -> tuple[BoolArray, BoolArray, BoolArray]:
        """Mark the verified minima, those of them that are doubtful, and those that are roots."""
        problem, curved = self.problem, self.curved
        # A parameter may be flat at zero. Anywhere else it may be running away.
        sizes = np.where(problem.parameters.start == 0, 1.0, np.abs(problem.parameters.start))
        away = minima.flat & (np.abs(minima.params) > 0.01 * sizes)
        clear, roots = (
            minima.clear(self.region, LINEAR_CURVATURE if problem.affine else _CURVATURE)
            & ~away[:, curved].any(axis=1),
            minima.values < _ROOT,
        )
        if problem.affine and self.method.family == "gmm":
            return clear, np.zeros(len(clear), bool), roots
        shallow = ~minima.clear(self.region, SHALLOW) if problem.affine else np.False_
        doubtful = may_have_rivals(minima.values, shallow, problem, self.region)
        return clear, clear & ~roots & doubtful, roots

    @property
    def prone(self) -> bool:
        """Tell whether even a plausible minimum may have another beside it."""
        cue = Profile(self.problem, self.method.carrier)
        return self.method.family == "gel" and prone_to_close_minima(cue)

    def tilts(self, units: Evaluated, ends: Minima) -> FloatArray:
        """Give the units' implied probabilities, before they are normalised."""
        multipliers = ends.multipliers
        if self.method.family == "gmm":
            ones = np.ones((len(multipliers), units.size))
            multipliers = -batches.total(linalg.invert(units.cross(ones)), units.total(ones))
        return Weights(units, None, self.method.carrier, multipliers).tilt


def _solve_linear(
    group: Group, owners: IntArray, params: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Give each start the coefficients of two-stage least squares; also give its criterion."""
    units, linear = group.moments(params, owners), group.problem.linear
    ones, params = np.ones(units.size), params.copy()
    slopes, totals = units.jacobian(ones)[..., linear], units.total(ones)
    pull = batches.combine(totals, slopes)[..., None]
    moves = linalg.solve_positive(slopes.swapaxes(1, 2) @ slopes, pull)[..., 0]
    params[:, linear] -= moves
    return params, np.square(totals - batches.total(slopes, moves)).sum(axis=1)


def _further_ends(
    group: Group, owners: IntArray, starts: list[FloatArray]
) -> tuple[IntArray, Minima]:
    """Run from some starts for each sample, but not from mirror images; give each end's sample."""
    places = np.tile(np.arange(len(owners)), len(starts))
    solved, marks = _solve_linear(group, owners[places], np.vstack(starts))
    marks = marks.reshape(len(starts), -1)
    twins = np.abs(marks[:, None] - marks) <= 1e-4 * marks
    fresh = ~(twins & np.tri(len(starts), k=-1, dtype=bool)[..., None]).any(axis=1).ravel()
    places = places[fresh]
    return places, group.solve(owners[places], solved[fresh], ROUGH**2, passes=_FURTHER_PASSES)


def _lowest(
    group: Group, owners: IntArray, first: Minima, centres: FloatArray, doubtful: bool
) -> tuple[Minima, BoolArray]:
    """Run a single fit's further starts; give the minima that it keeps, and mark the sure ones.

    ``centres`` are the points from which other sizes of the parameters are tried.
    """
    (radii, factors), size = FURTHER if doubtful else CLOSE, first.params.shape[1]
    covariances = linalg.invert(gauges := first.gauges(np.eye(size)))
    curved = [i for i in range(size) if i not in group.problem.linear]
    moves = [covariances[:, i] / np.sqrt(covariances[:, i, i, None]) for i in curved]
    starts = [first.params + radius * move for radius in radii for move in moves]
    places, ends = _further_ends(group, owners, starts + [factor * centres for factor in factors])
    values, gaps = first.values[places], ends.params - first.params[places]
    variances = covariances.diagonal(axis1=1, axis2=2)[places]
    # A fit measures distance in one of two ways, and only a verdict that both give is taken here.
    distances = np.sqrt(
        [
            batches.dot(gaps, batches.total(gauges[places], gaps)),
            (gaps**2 / variances)[:, curved].max(axis=1),
        ]
    )
    mirrored = ((np.abs(ends.params) - np.abs(first.params[places])) ** 2 < 0.01 * variances).all(
        axis=1
    )
    reached = np.where(ends.solved, ends.values, ends.levels)
    lower = ~(reached > values + _MARGIN) & ~(ends.solved & mirrored)
    remote = (distances > REMOTE).all(axis=0) & (2 * values < DECISIVE)
    wins = lower & ends.solved & (distances < REMOTE).all(axis=0) & (reached < values - _MARGIN)

    def among(marked: BoolArray) -> BoolArray:
        return np.bincount(places, marked, len(owners)) > 0

    sure = ~among(lower & ~wins & (~remote | among(wins)[places]))
    order = np.flatnonzero(wins & sure[places])
    order = order[np.argsort(reached[order], kind="stable")]
    moved, chosen = np.unique(places[order], return_index=True)
    rivals = ends[order[chosen]]
    first[moved] = group.solve(owners[moved], rivals.params, ACCURACY, rivals.multipliers)
    return first, sure & group.sort(first)[0]


@dataclass
class Starts:
    """The starts of some samples at one number of moments, whatever the method.

    ``known`` holds the multipliers and parameters of any minima that had no rival.
    """

    natural: FloatArray
    known: tuple[FloatArray, FloatArray]

    @classmethod
    def of(cls, group: Group, count: int) -> "Starts":
        parameters = group.problem.parameters
        start = np.tile(parameters.to_solver(parameters.start), (count, 1))
        natural = _solve_linear(group, np.arange(count), start)[0]
        return cls(natural, (np.zeros((count, len(group.problem.names))), natural.copy()))


def fit_stack(group: Group, stack: Stack, numbers: IntArray, starts: Starts) -> Iterator[Fitted]:
    """Fit samples of one equation from its own start, or from another method's only minimum."""
    problem, owners, natural = group.problem, np.arange(len(numbers)), starts.natural
    guesses = starts.known[0] if group.method.family == "gel" else None
    minima = group.solve(owners, starts.known[1], ACCURACY, guesses)
    kept, doubtful, roots = group.sort(minima)
    prone = kept & ~doubtful & ~roots & group.prone
    for marked, centres in ((doubtful, natural), (prone, minima.params)):
        if len(problem.linear) == natural.shape[1] or group.method.family == "gmm":
            kept[marked] = False
        elif marked.any():
            found = (owners[marked], minima[marked], centres[marked], marked is doubtful)
            minima[marked], kept[marked] = _lowest(group, *found)
    if kept.any():
        units = stack.without_slopes(minima.params[kept], owners[kept])
        tilts = group.tilts(units, minima[kept])
        probs = np.stack([np.ones_like(tilts), tilts], axis=1)
        probs /= probs.sum(axis=-1, keepdims=True)
        yield from zip(numbers[kept], units.residual, probs, strict=True)
    if group.method.family == "gel" and not group.small:
        sound = kept & ~doubtful & ~minima.flat.any(axis=1) & minima.clear(group.region, SHALLOW)
        starts.known[0][sound], starts.known[1][sound] = (
            minima.multipliers[sound],
            minima.params[sound],
        )
