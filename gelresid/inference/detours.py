"""What the profile of a nonlinear function may meet: its range's edge, a narrow peak, a pole."""

import numpy as np
from scipy.optimize import nnls

from gelresid.estimation import surface
from gelresid.exceptions import ConvergenceError
from gelresid.inference.inversion import FARTHEST, Inversion

# In standard errors: how near an edge is approached, and the slope that counts as none there.
_EDGE, _LEVEL = 1e-8, 1e-2
# So many standard errors past a kink, rounding can no longer make a value seem within reach.
_BEYOND = 1e-2
_BISECTIONS = 30


def _is_extreme(inversion: Inversion, value: float, side: float) -> bool:
    """Tell whether the quantity can go no further to one side at the minimum under a value."""
    if (run := inversion.run(value)) is None:
        return False
    path, params = inversion.path, run.params
    region, basis = path.fit.region.at(params), path.fit.problem.parameters.basis
    gauge = run.metric
    moves = basis @ surface.unit_moves(gauge, region.directions)
    slopes = side * path.family.measure(basis @ params)[1][0] @ moves
    walls = [
        -bound.side * moves[bound.position]
        for bound, room in zip(
            region.bounds, region.slack(params) if region.bounds else (), strict=True
        )
        if room <= 1e-5 * np.linalg.norm(moves[bound.position])
    ]
    # What is left of the slopes once the bounds that are touched have blocked all they can.
    rest = nnls(np.transpose(walls), slopes)[1] if walls else np.linalg.norm(slopes)
    return bool(rest <= _LEVEL * inversion.scale)


def is_off_range(inversion: Inversion, value: float, side: int) -> bool:
    """Tell whether no parameters give a value; at the range's very end, rounding would decide."""
    further = value + side * _BEYOND * inversion.scale
    return not (inversion.reaches(value) and inversion.reaches(further))


def towards_edge(inversion: Inversion, inside: float, beyond: float) -> tuple[float, bool]:
    """Approach a value that no parameters give, as far as a rejected one or the last there is.

    Also say whether that is rejected.
    """
    while abs(beyond - inside) > _EDGE * inversion.scale:
        if (middle := (inside + beyond) / 2) in (inside, beyond):
            break
        if not inversion.reaches(middle):
            beyond = middle
        elif inversion.measure(middle)[0] > inversion.critical:
            return middle, True
        else:
            inside = middle
    if not _is_extreme(inversion, inside, np.sign(beyond - inside)):
        raise ConvergenceError(
            f"The profile of {inversion.name!r} is not rejected as far as it can be followed, and "
            "that may not be the end of its range: the function has a kink there, or is not "
            "defined beyond. Find the interval of a simpler function, and transform it."
        )
    return inside, False


def rounded_edge(inversion: Inversion, last: float, side: int) -> float:
    """Give the roundest number, such as 0 or 1, that lies just beyond the last value reached."""
    reach = 2 * _EDGE * inversion.scale
    numbers = (0.0, *(float(f"{last:.{digits}e}") for digits in range(12)))
    return next((x for x in numbers if 0 <= side * (x - last) <= reach), last)


def rejected_peak(inversion: Inversion, rising: float, falling: float) -> float | None:
    """Seek a rejected value between two that are not, where the statistic turns."""
    side = np.sign(falling - rising)
    for _ in range(_BISECTIONS):
        statistic, slope = inversion.measure(middle := (rising + falling) / 2)
        if statistic > inversion.critical:
            return middle
        rising, falling = (middle, falling) if side * slope > 0 else (rising, middle)
    return None


def other_ray(inversion: Inversion, end: float, side: int) -> tuple[float, float] | None:
    """Give the values, far beyond the finite end of a ratio's interval, that are not rejected."""
    width = abs(end - inversion.centre) or inversion.scale
    rejected, distance = end + side * 1e-6 * width, 1e-3 * width
    while distance < FARTHEST * inversion.scale:
        if inversion.measure(value := end + side * distance)[0] <= inversion.critical:
            if (found := inversion.crossing(value, rejected)) is None:
                raise ConvergenceError("The other parameters have rival minima.")
            return (found[0], np.inf) if side > 0 else (-np.inf, found[0])
        rejected, distance = value, 4 * distance
    return None
