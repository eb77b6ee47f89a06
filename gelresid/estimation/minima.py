"""The distinct local minima at which the runs of a search ended."""

import contextlib
from dataclasses import dataclass

import numpy as np

from gelresid.estimation import flatness
from gelresid.estimation.criteria import Criterion
from gelresid.estimation.fit import Minimum
from gelresid.estimation.newton import Run, descend, metric
from gelresid.estimation.region import Region
from gelresid.estimation.rescaling import LEVEL
from gelresid.estimation.screening import SAME_PLACE
from gelresid.estimation.search import Outcome
from gelresid.exceptions import GELError

_FINISHING_STEPS, _FINISHED = 10, 1e-6


@dataclass
class _Basin:
    run: Run
    remote: bool
    starts: int = 0

    def holds(self, run: Run) -> bool:
        """Tell whether a run ended here, or at a mirror image, which has the same value."""
        if run is self.run:
            return True
        own, gap = self.run, run.point.params - self.run.point.params
        squared = gap @ metric(own.derivatives, np.eye(len(gap))) @ gap / own.derivatives.unit
        level = abs(run.point.value - own.point.value) <= 1e-9 * (1 + own.point.value)
        # Two exact roots have the same value too, and are not the same solution.
        return bool(squared < SAME_PLACE**2 or (level and _is_mirror(own, run)))


def _is_mirror(one: Run, other: Run) -> bool:
    probe = np.cos(np.arange(1.0, one.point.units.width + 1))
    here, there = (np.abs(run.point.units.project(probe)) for run in (one, other))
    return bool(np.linalg.norm(here - there) <= 1e-4 * np.linalg.norm(here))


def _finished(run: Run, criterion: Criterion, region: Region) -> Run | None:
    """Take a roughly converged run to its end; None if that is no clear minimum."""
    with contextlib.suppress(GELError):
        point = run.point
        end = descend(
            criterion, region, point.params, _FINISHING_STEPS, _FINISHED, point.multipliers
        )
        clear = end is not None and end.converged and end.curvature > LEVEL
        if end is not None and clear and flatness.is_true_minimum(end, criterion, region):
            return end
    return None


@np.errstate(all="ignore")
def distinct_minima(
    outcome: Outcome, kept: Run, criterion: Criterion, region: Region
) -> tuple[Minimum, ...]:
    """List the verified minima from the lowest up; ``kept`` is the best run as it is reported."""
    basins = [_Basin(outcome.run, remote=False)]
    ends = [(run, False) for run in outcome.runs] + [(run, True) for run in outcome.remote]
    for run, remote in ends:
        if run is None or not run.converged:
            continue
        if (home := next((basin for basin in basins if basin.holds(run)), None)) is None:
            if (end := _finished(run, criterion, region)) is None:
                continue
            if (home := next((basin for basin in basins if basin.holds(end)), None)) is None:
                basins.append(home := _Basin(end, remote))
        home.starts += 1
    basins[0].run, problem = kept, criterion.problem
    parameters = problem.parameters
    minima = [
        Minimum(
            2 * max(float(basin.run.point.value), 0.0) / problem.sampling.overlap,
            dict(
                zip(
                    parameters.names,
                    (parameters.basis @ basin.run.point.params).tolist(),
                    strict=True,
                )
            ),
            basin.starts,
            kept=basin is basins[0],
            remote=basin.remote and bool(basin.run.point.value < kept.point.value),
        )
        for basin in basins
    ]
    return tuple(
        sorted(minima, key=lambda minimum: (round(minimum.statistic, 7), not minimum.kept))
    )
