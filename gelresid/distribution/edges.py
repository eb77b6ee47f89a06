"""Where a variable's distribution is not smooth: at its atoms, and at the ends of its support."""

import numpy as np
from scipy import special

from gelresid import checks
from gelresid.distribution.target import Target
from gelresid.exceptions import DataError, DataWarning, InputError, warn
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.atoms import Atoms, mark_atoms
from gelresid.smoothing.curve import Curve
from gelresid.smoothing.sample import Sample, distinct
from gelresid.smoothing.support import WHOLE_LINE, Support

# A check that only leads to a warning looks at about this many rows first.
_GLANCE = 2_000
# An estimated value may lie this many of its standard errors outside the support.
_STRAY = 5.0


def _glance(target: Target) -> slice:
    return slice(None, None, max(len(target.values) // _GLANCE, 1))


def _has_ties(values: FloatArray) -> bool:
    ordered = np.sort(values)
    return bool((ordered[2:] - ordered[:-2] <= 1e-13 * max(-ordered[0], ordered[-1])).any())


def _ties_are_copies(target: Target, n_values: int) -> bool:
    """Tell whether nearly every value has regressors of its own, as continuous ones give it."""
    if not target.estimated:
        return False
    gradient = target.expansion.gradient
    sizes = np.abs(gradient).max(axis=1).clip(1e-300)
    mixed = np.sqrt(np.arange(2.0, len(gradient) + 2)) @ (gradient / sizes[:, None])
    return len(distinct(mixed, mixed)[0]) >= max(0.9 * n_values, 3)


def find_atoms(target: Target, rounding: bool) -> Atoms | None:
    """Find the atoms, if there are any; with ``rounding``, coarse rounding counts too."""
    copies = target.fit.sampling.copies
    if copies is None and not _has_ties(target.values):
        return None
    values, counts = distinct(
        target.values, np.ones(len(target.values)) if copies is None else copies
    )
    marked = mark_atoms(values, counts, _ties_are_copies(target, len(values)), rounding)
    if not marked.any():
        return None
    slots = np.where(marked, np.cumsum(marked) - 1, -1)
    return Atoms(values[marked], slots[np.searchsorted(values, target.values)])


def warn_of_atoms(target: Target) -> bool:
    """Warn that a variable with atoms has no density, and tell whether it has any."""
    if target.fit.sampling.copies is None and not _has_ties(target.values[_glance(target)]):
        return False
    if (atoms := find_atoms(target, rounding=False)) is None:
        return False
    masses = np.bincount(atoms.slots[atoms.rows], target.fit.sampling.base_probs[atoms.rows])
    others = f", the largest of {len(masses):,} atoms" if len(masses) > 1 else ", an atom"
    warn(
        f"{target.label!r} has a point mass of {100 * masses.max():.3g}% at the repeated value "
        f"{atoms.values[masses.argmax()]:g}{others}. It has no density there, and the estimate "
        "shows a bump whose height depends on the bandwidth. Use cdf() or residual_cdf(), which "
        "keep the jumps.",
        DataWarning,
    )
    return True


def read_support(support: object, target: Target) -> Support:
    """Read ``(low, high)``, and check that the values lie in it."""
    if support is None:
        return WHOLE_LINE
    ends = checks.as_list(support)
    if len(ends) == 2:
        ends = [
            far if end is None else end for end, far in zip(ends, (-np.inf, np.inf), strict=True)
        ]
    numeric = all(checks.is_number(e) or (isinstance(e, float) and np.isinf(e)) for e in ends)
    if len(ends) != 2 or not numeric or ends[0] >= ends[1]:
        raise InputError(
            f"support must be a pair (low, high) with low below high, not {support!r:.60}. Give "
            "None for an end without a bound, as in (0, None)."
        )
    found, values = Support(*map(float, ends)), target.values
    sampling = target.fit.sampling
    # An absorbed effect has about the error of a mean of the rows that there are for each.
    effects = target.centred * sampling.absorbed / sampling.nobs * values.var()
    errors = np.sqrt(np.nan_to_num(target.value_errors) ** 2 + effects)
    slack = _STRAY * errors + 1e-13 * np.abs(values)
    if (outside := np.abs(values - found.clip(values)) > slack).any():
        beyond = ", by more than the estimation error explains" * target.estimated
        raise DataError(
            f"{target.label!r} is outside the support ({found.low:g}, {found.high:g}) in "
            f"{checks.counted(outside.sum(), 'row')}{beyond}: it runs from {values.min():g} to "
            f"{values.max():g}. Widen the support, or correct those rows."
        )
    return found


def closed_by_atoms(support: Support, target: Target, atoms: Atoms) -> Support:
    """End the support at an atom that is the least or the greatest value, as censoring does."""
    first, last = support.clip(atoms.values[[0, -1]])
    return Support(
        first if atoms.rows[target.values.argmin()] else support.low,
        last if atoms.rows[target.values.argmax()] else support.high,
    )


def _pole(sample: Sample, end: float) -> str | None:
    """Describe a density that Hill's estimator shows to be infinite at an end.

    The probability within a distance d of the end is about a multiple of d to some power, which is
    one if the density there is positive and finite. Then the logarithms of the nearest distances,
    each relative to the next one beyond them all, are standard exponential.
    """
    gaps = np.abs(sample.values - end)
    order = np.argsort(gaps)
    # A value that is rounded to the end lies somewhere in half a step of it.
    gaps = np.maximum(gaps[order], sample.resolution * sample.scale / 4)
    counts = sample.size * sample.probs[order]
    last = min(int(np.searchsorted(np.cumsum(counts), 2 * np.sqrt(sample.size))), len(gaps) - 1)
    count, total = counts[:last].sum(), counts[:last] @ np.log(gaps[last] / gaps[:last])
    if not count or special.gammaincc(count, total) > 0.001:
        return None
    return (
        f"It seems to be infinite there, like the distance to the power {count / total - 1:.2f}. "
        "Describe the logarithm of that distance, or use cdf() or residual_cdf()."
    )


def _coarse_rounding(sample: Sample, curve: Curve, end: float) -> str | None:
    """Describe rounding that may move the density at an end by two of its standard errors.

    The estimate takes the density as flat within a step. The difference between the first two
    steps shows how wrong that is, and the boundary kernel's peak how much it matters.
    """
    step, at, gaps = curve.step, np.array([end]), np.abs(sample.values - end)
    nearest, peak = gaps.min(), curve.smoother.peaks(at)[0]
    if nearest > step:
        return None
    first, second = (sample.probs @ (np.abs(gaps - nearest - s) < step / 2) for s in (0, step))
    excess = first - second * min(nearest / step + 0.5, 1.0)
    variance = (abs(curve.raw(at, 0)[0]) + peak / sample.size) * peak / sample.size
    if abs(excess) * peak < 2 * np.sqrt(variance):
        return None
    remedy = "Rely on it only from a few steps inside, or use cdf()."
    if excess > 0 and nearest < step / 4:
        outside = end + np.copysign(step / 2, end - sample.centre)
        remedy += (
            f" If a value on the bound stands for a whole step, as an age does, use {outside:g}."
        )
    return (
        f"The values are rounded to steps of {step:g}, and it changes fast in the first. {remedy}"
    )


def check_ends(target: Target, curve: Curve) -> None:
    """Warn of a density that a boundary kernel cannot follow to an end of its support."""
    sample = target.sample
    for end in curve.support.ends:
        if cause := _coarse_rounding(sample, curve, end) if curve.step else _pole(sample, end):
            warn(
                f"The density of {target.label!r} and its intervals may be biased at the bound "
                f"{end:g}. {cause}",
                DataWarning,
            )


def suggest_support(target: Target, support: Support, atoms: Atoms | None) -> None:
    """Warn if a twentieth of the values lie within a quarter of a deviation of an open end."""
    rows = _glance(target) if atoms is None else np.flatnonzero(~atoms.rows)
    values, probs = target.values[rows], target.fit.sampling.base_probs[rows]
    if not (spread := float(values.std())) > 0:
        return
    piled = {}
    for side, end, bound in ((0, values.min(), support.low), (1, values.max(), support.high)):
        gaps = np.abs(values - end)
        # The standard deviation bounds the robust scale, and needs no sorting.
        if np.isinf(bound) and probs @ (gaps < spread / 4) >= probs.sum() / 20:
            near = gaps < min(spread, target.sample.scale) / 4
            if probs @ near >= probs.sum() / 20 and len(np.unique(values[near])) >= 10:
                piled[side] = (np.min, np.max)[side](target.values)
    if piled:
        ends = [f"{end:g}" if np.isfinite(end) else "None" for end in (support.low, support.high)]
        ends = [("low", "high")[side] if side in piled else ends[side] for side in (0, 1)]
        warn(
            f"The values of {target.label!r} pile up at an edge, near "
            f"{' and '.join(f'{end:.3g}' for end in piled.values())}, and the kernel spills "
            "probability past it, which biases the estimate and its intervals there. If the "
            f"variable is bounded, give the bound in support=({', '.join(ends)}).",
            DataWarning,
        )
