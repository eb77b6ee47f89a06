"""Numerical derivatives of a user's function, with steps chosen from the function itself.

A step tied to the size of the parameter fails at zero, and a fixed step fails when the data are
in large or small units. Here the step grows until rounding is negligible and shrinks until the
terms beyond the five-point formula are.
"""

from collections.abc import Callable

import numpy as np

from gelresid.numerics.arrays import FloatArray

Shifted = Callable[[FloatArray], FloatArray]

_ROUGHNESS = 1e-5
_NOISE = 1e-12


def _stencil(function: Shifted, centre: FloatArray, shift: FloatArray) -> list[FloatArray]:
    """Give the odd and even parts of the change over one step and over two."""
    parts = []
    for step in (shift, 2 * shift):
        up, down = function(step) - centre, function(-step) - centre
        parts += [up - down, up + down]
    return parts


def _quality(centre: FloatArray, parts: list[FloatArray]) -> tuple[float, float]:
    """Measure the stencil's higher-order terms and its rounding, each against its signal."""

    def size(values: FloatArray) -> FloatArray:
        return np.abs(np.atleast_2d(values)).sum(axis=-1)

    odd, even, odd_wide, even_wide = parts
    signal = size(odd) + size(even)
    if not np.isfinite(signal + size(odd_wide)).all():
        return np.inf, 0.0
    rounding = np.finfo(float).eps * size(centre)
    moved = signal > 100 * rounding
    if not moved.any():
        return 0.0, 1.0
    excess = size(odd_wide - 2 * odd) + size(even_wide - 4 * even) - 30 * rounding
    roughness = max(float((excess[moved] / signal[moved]).max()), 0.0)
    return roughness, float((rounding[moved] / signal[moved]).min())


def _slope(
    function: Shifted, centre: FloatArray, axis: FloatArray, step: float
) -> tuple[FloatArray, float]:
    best = (np.inf, np.full_like(centre, np.nan), step)
    tried: list[float] = []
    while len(tried) < 14 and not any(0.5 < step / other < 2 for other in tried):
        tried.append(step)
        parts = _stencil(function, centre, step * axis)
        roughness, noise = _quality(centre, parts)
        error = min(roughness, 1e10) ** 2 + noise
        if np.isfinite(roughness) and error < best[0]:
            best = (error, (8 * parts[0] - parts[2]) / (12 * step), step)
        if roughness > _ROUGHNESS:
            step *= np.clip(0.3 * np.sqrt(_ROUGHNESS / roughness), 1e-2, 0.3)
        elif noise > _NOISE:
            step *= np.clip(np.sqrt(10 * noise / _NOISE), 3.0, 1e3)
        else:
            break
    return best[1], best[2]


def first_derivatives(
    function: Shifted, centre: FloatArray, sizes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Differentiate a function of a shift at zero, where its value is ``centre``.

    ``sizes`` are the magnitudes of the parameters, a first guess at the steps. Returns the
    derivatives, one parameter a row, and the steps that gave them.
    """
    slopes, steps = np.empty((len(sizes), *np.shape(centre))), np.empty(len(sizes))
    with np.errstate(all="ignore"):
        for position, axis in enumerate(np.eye(len(sizes))):
            guess = 1e-3 * (abs(sizes[position]) or 1.0)
            slopes[position], steps[position] = _slope(function, centre, axis, guess)
    return slopes, steps


def second_derivatives(function: Shifted, centre: FloatArray, steps: FloatArray) -> FloatArray:
    """Give the second derivatives at zero, with the steps that suited the first."""

    def bend(shift: FloatArray) -> FloatArray:
        parts = _stencil(function, centre, shift)
        return (16 * parts[1] - parts[3]) / 12

    shifts = np.diag(steps)
    result = np.empty((len(steps), len(steps), *np.shape(centre)))
    with np.errstate(all="ignore"):
        own = [bend(shift) for shift in shifts]
        for i in range(len(steps)):
            result[i, i] = own[i] / steps[i] ** 2
            for j in range(i):
                mixed = 4 * bend((shifts[i] + shifts[j]) / 2) - own[i] - own[j]
                result[i, j] = result[j, i] = mixed / (2 * steps[i] * steps[j])
    return result


def has_jump(function: Shifted, errors: FloatArray) -> bool:
    """Tell whether a value jumps within a few ``errors`` of zero, by closing in on large changes.

    Differences cannot show a jump: almost everywhere its derivative is a harmless-looking zero.
    """
    move = errors * (2 + np.cos(np.arange(len(errors))))
    with np.errstate(all="ignore"):
        ends = [(place, function(place * move)) for place in (-1.0, 1.0)]
        size = np.sqrt((ends[0][1] ** 2).mean(axis=-1, keepdims=True))
        for _ in range(30):
            # Off centre, so as not to land on zero, which may be a special point.
            place = 0.47 * ends[0][0] + 0.53 * ends[1][0]
            values = function(place * move)
            changes = [
                np.nan_to_num(np.abs(values - old) / size, posinf=0.0).max() for _, old in ends
            ]
            if max(changes) < 0.02:
                return False
            ends[int(changes[0] >= changes[1])] = (place, values)
    return True
