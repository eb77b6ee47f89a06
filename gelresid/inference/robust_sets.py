"""Confidence sets robust to weak identification: the K or Anderson-Rubin test inverted.

The set may be split, unbounded or empty, so the grid covers the whole line. In a large linear model
the continuous-updating (CUE) statistic comes cheaply from cross-products, and says which values
are worth a restricted fit. The ends are always those of the test itself.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation.concentrated_cue import concentrated_cue, endogenous_moves
from gelresid.estimation.fit import Fit
from gelresid.estimation.multistart import LARGE, few_units_per_moment
from gelresid.exceptions import ConvergenceError, ConvergenceWarning, IdentificationError, warn
from gelresid.inference import restriction_tests
from gelresid.inference.inversion import FARTHEST, Inversion
from gelresid.inference.results import ConfidenceSet
from gelresid.numerics.progress import shown

# The grid, in standard errors from the estimate. Further out a nonlinear model overflows or
# degenerates, so it stops at the first of these.
_NONLINEAR_GRID = np.append(np.arange(0.25, 6, 0.25), np.geomspace(6, 100, 20))
_LINEAR_GRID = np.append(_NONLINEAR_GRID, np.geomspace(150, FARTHEST, 14))
# A turn of CUE's statistic within this factor of the critical value may cross it in the test's.
_NEAR_MISS = 3.0
# Past this share of the sample size, the statistics of the GEL family part company.
_FAR_OFF = 0.02

# Gives CUE's version of the test's statistic at a value, its score, and its Anderson-Rubin one.
_Approximation = Callable[[float], tuple[float, float, float]]


def _cue_approximation(inversion: Inversion) -> _Approximation | None:
    """Form the cross-products, if the sample is large and every other coefficient is exogenous."""
    path, fit = inversion.path, inversion.path.fit
    problem, others = fit.problem, path.region(path.origin)
    if (
        fit.sampling.n_units < LARGE
        or few_units_per_moment(problem)
        or fit.region.bounds
        or not path.is_linear
    ):
        return None
    if endogenous_moves(problem, others) != 0:
        return None
    move = path.moves(fit.params)[:, 0]
    if (form := concentrated_cue(problem, others, fit.params, move)) is None:
        return None

    def approximation(value: float) -> tuple[float, float, float]:
        point = form.coordinates(fit.params + (value - inversion.centre) * move)
        whole, score = form.scores(point, np.array([-point[1], point[0]]))
        return (score**2 if inversion.kind == "k" else whole) / fit.sampling.lr_scale, score, whole

    return approximation


def _worth_testing(inversion: Inversion, cue: _Approximation, values: list[float]) -> list[float]:
    """Keep the last value of a grid, and those beside each crossing and turn of CUE's statistic."""
    statistics, scores, _ = np.transpose([cue(value) for value in [inversion.centre, *values]])
    ratios = statistics / inversion.critical
    changes = np.diff(ratios > 1) | np.diff(scores > 0)
    marked = np.append(changes, True) | np.append(False, changes)
    turns = np.diff(np.diff(ratios) > 0)
    marked[1:-1] |= turns & (np.abs(np.log(ratios[1:-1])) < np.log(_NEAR_MISS))
    if inversion.kind == "ar":
        # Even where one row holds all the variance, EL's statistic is near twice CUE's root.
        plain = ratios > max(inversion.critical, _NEAR_MISS**2)
        edges = np.append(False, ~plain[:-1]) | np.append(~plain[1:], False)
        marked = np.where(plain, edges, marked)
    return list(itertools.compress(values, (marked | ~np.isfinite(ratios))[1:]))


def _agrees(inversion: Inversion, cue: _Approximation, value: float) -> bool:
    """Tell whether the test's statistic at a value is near CUE's, or both reject by far."""
    expected, _, whole = cue(value)
    if inversion.kind == "k" and whole > _FAR_OFF * inversion.path.fit.sampling.size:
        # Here K is small only beside a turn of the criterion, which its own sign shows.
        return True
    roots = np.sqrt(np.array([expected, inversion.at(value).statistic]) / inversion.critical)
    return bool(roots.min() > 2 or np.ptp(roots) < 0.25)


def _computable(inversion: Inversion, values: list[float], doubts: list[str]) -> list[float]:
    """Give the values up to the first at which the test fails, and note that among the doubts."""
    for count, value in enumerate(shown(values, "values")):
        try:
            inversion.at(value)
        except (ConvergenceError, IdentificationError):
            if abs(value - inversion.centre) < 10 * inversion.scale:
                raise
            doubts.append(f"the test cannot be computed beyond {value:.4g}")
            return values[:count]
    return values


def _grid(
    inversion: Inversion, side: int, cue: _Approximation | None, doubts: list[str]
) -> list[float]:
    """Give the values to test on one side: all, unless CUE proves a good guide to a few."""
    linear = inversion.path.objective.problem.is_linear_iv
    values = inversion.grid(side, _LINEAR_GRID if linear else _NONLINEAR_GRID)
    inversion.path.leaps = cue is not None and not inversion.multistart
    if cue is None or inversion.multistart:
        return _computable(inversion, values, doubts)
    few = _worth_testing(inversion, cue, values)
    if side > 0 and not (inversion.follows_criterion or doubts):
        # K has one limit at both ends of the line, so the far end below may stand for that above.
        inner = [inversion.centre, *_computable(inversion, few[:-1], doubts)]
        ends = inversion.at(inner[-1]), inversion.at(inversion.grid(-1, _LINEAR_GRID)[-1])
        if all(map(inversion.rejects, ends)) and ends[0].slope * ends[1].slope > 0:
            few = few[:-1]
    few = _computable(inversion, few, doubts)
    agreed = all(_agrees(inversion, cue, value) for value in [inversion.centre, *few])
    return few if agreed else _computable(inversion, values, doubts)


def confidence_set(fit: Fit, position: int, alpha: float, test: Any) -> ConfidenceSet:
    """Collect the values that a test robust to weak identification does not reject."""
    kind = checks.choice(test, ("k", "ar"), "test")
    inversion, doubts = Inversion(fit, position, kind, alpha), list[str]()
    cue = _cue_approximation(inversion)
    grids = [partial(_grid, inversion, side, cue, doubts) for side in (-1, 1)]
    below, above = (inversion.crossings(grid) for grid in grids)
    if inversion.multistart:
        # Local minima above the estimate put the walk below it in doubt too.
        below = inversion.crossings(grids[0])
    crossings = below[::-1] + above
    ends = [crossing.value for crossing in crossings]
    # The verdict alternates outwards from the estimate's.
    accepted = not inversion.rejects(inversion.at(inversion.centre))
    if (accepted + len(below)) % 2:
        ends.insert(0, inversion.limits[0])
    if (accepted + len(above)) % 2:
        ends.append(inversion.limits[1])
    doubts += [
        f"the statistic jumps past its critical value at {value:.4g}"
        for value, jumps in crossings
        if jumps
    ]
    if doubts:
        warn(
            f"In the set for {inversion.name!r}, {'; '.join(dict.fromkeys(doubts))}. Bounds on the "
            "fit keep the search to values that make sense.",
            ConvergenceWarning,
        )
    intervals = list(zip(ends[::2], ends[1::2], strict=True))
    return ConfidenceSet(inversion.name, intervals, alpha, restriction_tests.NAMES[kind])
