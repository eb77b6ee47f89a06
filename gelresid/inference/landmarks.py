"""The values at which a large linear model's test is worth computing, from its reduced form."""

from dataclasses import dataclass

import numpy as np

from gelresid.estimation.concentrated_cue import ConcentratedCUE, concentrated_cue, endogenous_moves
from gelresid.estimation.multistart import LARGE, few_units_per_moment
from gelresid.inference.inversion import Inversion
from gelresid.numerics.arrays import BoolArray, FloatArray

# A turn of the statistic within this factor of the critical value may cross it in truth.
_NEAR_MISS = 3.0
# Past this share of the units, the statistics of the GEL family part company.
_FAR_OFF = 0.02


@dataclass(frozen=True)
class Landmarks:
    """Continuous updating along the values of one parameter, which ``move`` raises by one."""

    form: ConcentratedCUE
    inversion: Inversion
    move: FloatArray

    def _point(self, value: float) -> FloatArray:
        params = self.inversion.path.fit.params
        return self.form.coordinates(params + (value - self.inversion.centre) * self.move)

    def between(self, low: float, high: float, share: float) -> float:
        """Go a share of the way between two values, by the angle that the residual turns."""
        point = (1 - share) * self._point(low) + share * self._point(high)
        gap = self.form.params(point) - self.inversion.path.fit.params
        rise = self.form.unmoves[:, 1:] @ self.move
        return self.inversion.centre + float(rise @ self.form.unmoves[:, 1:] @ gap / (rise @ rise))

    def _measure(self, value: float) -> tuple[float, float, float]:
        """Give the test's statistic at a value, its score, and the criterion's own statistic."""
        point, overlap = self._point(value), self.inversion.path.fit.sampling.overlap
        whole, score = self.form.scores(point, np.array([-point[1], point[0]]))
        return (score**2 if self.inversion.kind == "k" else whole) / overlap, score, whole

    def mark(self, grid: FloatArray) -> BoolArray:
        """Mark the ends of a sorted grid, and the points beside each crossing and each turn."""
        statistics, scores, _ = np.array([self._measure(value) for value in grid]).T
        critical, marked = self.inversion.critical, np.zeros(len(grid), bool)
        ratios = statistics / critical
        changes = np.diff(ratios > 1) | np.diff(scores > 0)
        marked[:-1] |= changes
        marked[1:] |= changes
        turns = np.diff(np.diff(ratios) > 0)
        marked[1:-1] |= turns & (np.abs(np.log(ratios[1:-1])) < np.log(_NEAR_MISS))
        marked[[0, -1]] = True
        if self.inversion.kind != "k":
            # Even where one row holds all the variance, EL's statistic is near twice CUE's root.
            plain = ratios > max(critical, _NEAR_MISS**2)
            edges = np.append(False, ~plain[:-1]) | np.append(~plain[1:], False)
            marked = (marked & ~plain) | (plain & edges)
        return marked | ~np.isfinite(ratios)

    def agrees(self, value: float, statistic: float) -> bool:
        """Tell whether the true statistic at a value is as the reduced form led one to expect."""
        expected, _, whole = self._measure(value)
        roots = np.sqrt([expected, statistic, self.inversion.critical])
        if self.inversion.kind == "k" and whole > _FAR_OFF * self.inversion.path.fit.sampling.size:
            # Here K is small only beside a turn of the criterion, which its own sign shows.
            return True
        return bool(min(roots[:2]) > 2 * roots[2] or abs(roots[0] - roots[1]) < roots[2] / 4)


def landmarks(inversion: Inversion) -> Landmarks | None:
    """Give the guide, if the sample is large and every other coefficient is exogenous."""
    path, fit = inversion.path, inversion.path.fit
    problem, others = fit.problem, path.region(path.origin)
    if (
        fit.sampling.n_units < LARGE
        or few_units_per_moment(problem)
        or fit.region.bounds
        or not path.straight
    ):
        return None
    move = path.moves(fit.params)[:, 0]
    if endogenous_moves(problem, others) != 0:
        return None
    form = concentrated_cue(problem, others, fit.params, move)
    return None if form is None else Landmarks(form, inversion, move)
