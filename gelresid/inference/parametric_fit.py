"""Distributions from ``scipy.stats``, fitted by least Cramér-von Mises distance.

Unlike maximum likelihood, this estimator is regular in every continuous family, even where the
support depends on the parameters, and needs no moments to exist.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from gelresid import checks
from gelresid.exceptions import ConvergenceError, InputError
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.sample import Sample


@dataclass(frozen=True)
class Law:
    """A frozen distribution; ``slopes`` are its c.d.f.'s derivatives in what was estimated."""

    frozen: Any
    name: str
    params: dict[str, float]
    slopes: FloatArray


def _family(dist: Any) -> Any:
    family = getattr(stats, dist, None) if isinstance(dist, str) else dist
    if isinstance(getattr(family, "dist", family), stats.rv_continuous):
        return family
    known = [name for name, value in vars(stats).items() if isinstance(value, stats.rv_continuous)]
    hint = checks.suggestion(dist, known) if isinstance(dist, str) else ""
    raise InputError(
        f"dist must be a continuous family of scipy.stats, its name, or a frozen one such as "
        f"stats.t(5), not {dist!r:.60}. {hint}"
    )


def _starts(family: Any, sample: Sample) -> list[FloatArray]:
    """Give shapes from maximum likelihood and from fixed guesses, with the quartiles matched."""
    shapes: list[Any] = [[]]
    if family.numargs:
        quantiles = np.array([sample.quantile(level) for level in np.linspace(0.01, 0.99, 50)])
        shapes = [[value] * family.numargs for value in (5.0, 0.5)]
        try:
            shapes.insert(0, list(family.fit((quantiles - sample.centre) / sample.scale)[:-2]))
        except (ValueError, RuntimeError, NotImplementedError):
            shapes.append(list(np.arange(1.0, family.numargs + 1)))
    starts = []
    for shape in shapes:
        low, middle, high = family.ppf([0.25, 0.5, 0.75], *shape)
        scale = 1.349 / (high - low)
        starts.append(np.array([*shape, -middle * scale, np.log(scale)]))
    return [start for start in starts if np.isfinite(start).all()]


def fit_law(dist: Any, sample: Sample, points: FloatArray, masses: FloatArray) -> Law:
    """Fit a family to a sample that has ``masses`` at ``points``; a frozen one is kept as it is."""
    family = _family(dist)
    if not isinstance(family, stats.rv_continuous):
        if np.isnan(family.cdf(points)).any():
            raise InputError("The frozen distribution has invalid parameters. Correct them.")
        written = [f"{v:g}" for v in family.args] + [f"{k}={v:g}" for k, v in family.kwds.items()]
        return Law(
            family, f"{family.dist.name}({', '.join(written)})", {}, np.zeros((0, len(points)))
        )
    standard, levels = (points - sample.centre) / sample.scale, np.cumsum(masses) - masses / 2

    def gaps(theta: FloatArray) -> FloatArray:
        fitted = family.cdf(standard, *theta[:-2], loc=theta[-2], scale=np.exp(theta[-1]))
        return np.sqrt(masses) * np.nan_to_num(fitted - levels, nan=1.0)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        settings = {"x_scale": "jac", "max_nfev": 300, "gtol": 1e-12, "ftol": 1e-9}
        runs = [
            optimize.least_squares(gaps, x, "3-point", **settings) for x in _starts(family, sample)
        ]
    best = min(runs, key=lambda run: run.cost, default=None)
    if best is None or best.cost > 0.05:
        raise ConvergenceError(f"The {family.name} family could not be fitted. Pass a frozen one.")
    *shapes, loc, log_scale = best.x
    values = [*shapes, sample.centre + loc * sample.scale, np.exp(log_scale) * sample.scale]
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    sizes = np.append(np.maximum(np.abs(shapes), 1.0), [1.0, 1.0])
    slopes = (best.jac * sizes).T / np.sqrt(np.maximum(masses, 1e-300))
    return Law(
        family(*values), family.name, dict(zip(names, map(float, values), strict=True)), slopes
    )
