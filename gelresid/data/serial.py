"""Smoothing of moments over time: its kernels and its automatic bandwidth."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.exceptions import InputError
from gelresid.numerics.arrays import BoolArray, FloatArray
from gelresid.numerics.linalg import whiten

KERNELS = ("truncated", "bartlett")
_MOST_PERSISTENT = 0.97


@dataclass(frozen=True)
class Smoothing:
    """A kernel over time; ``bandwidth`` is NaN until an automatic one is chosen."""

    kernel: str
    bandwidth: float

    @property
    def automatic(self) -> bool:
        """Tell whether the bandwidth is still to be chosen."""
        return bool(np.isnan(self.bandwidth))

    def taps(self, most: float = np.inf) -> FloatArray:
        """Give the weights of a row's neighbours, on ``most`` lags at most."""
        reach = int(min(self.bandwidth, most))
        lags = np.abs(np.arange(-reach, reach + 1))
        if self.kernel == "truncated" or not reach:
            return np.full(len(lags), 1 / len(lags))
        weights = 1 - lags[lags < self.bandwidth] / self.bandwidth
        return weights / weights.sum()

    @cached_property
    def overlap(self) -> float:
        """Give the factor by which smoothing shrinks the variance of white noise."""
        return float(1 / (self.taps() ** 2).sum())

    def degrees_of_freedom(self, size: int) -> float:
        """Give the equivalent degrees of freedom of a long-run variance from ``size`` windows."""
        window = np.convolve(self.taps(), self.taps()) * self.overlap
        return size / float(window @ window)


def read_smoothing(smooth: Any) -> Smoothing | None:
    """Read ``"auto"``, a bandwidth, a kernel, or ``(kernel, bandwidth)``."""
    if smooth is None or smooth is False:
        return None
    kernel, bandwidth = KERNELS[0], smooth
    if isinstance(smooth, tuple | list) and len(smooth) == 2:
        kernel, bandwidth = checks.choice(smooth[0], KERNELS, "The smoothing kernel"), smooth[1]
    elif isinstance(smooth, str) and smooth.lower() in KERNELS:
        kernel, bandwidth = smooth.lower(), "auto"
    if bandwidth is True or (isinstance(bandwidth, str) and bandwidth.lower() == "auto"):
        return Smoothing(kernel, np.nan)
    if not checks.is_number(bandwidth) or bandwidth < 0:
        raise InputError(
            f"smooth must be 'auto', a bandwidth of 0 or more, or a pair such as ('bartlett', 4), "
            f"not {smooth!r}."
        )
    return Smoothing(kernel, float(bandwidth))


def choose_bandwidth(kernel: str, moments: FloatArray) -> Smoothing:
    """Apply Andrews's AR(1) rule to the most persistent combination of the moments.

    That combination does not depend on how the moments are written. Smoothing with the truncated
    kernel induces a Bartlett lag window, and with the Bartlett kernel a Parzen one.
    """
    size = moments.shape[1]
    centred = moments - moments.mean(axis=1, keepdims=True)
    white = whiten(centred).overwrite(centred)
    lagged = white[:, 1:] @ white[:, :-1].T / size
    persistence = np.linalg.eigvalsh((lagged + lagged.T) / 2).clip(None, _MOST_PERSISTENT)
    persistence = persistence.clip(-_MOST_PERSISTENT, None)
    if kernel == "truncated":
        roughness = np.max(4 * persistence**2 / (1 - persistence**2) ** 2, initial=0.0)
        window = 1.1447 * (roughness * size) ** (1 / 3)
        bandwidth = float(round(max(window - 1, 0) / 2))
    else:
        roughness = np.max(4 * persistence**2 / (1 - persistence) ** 4, initial=0.0)
        bandwidth = round(float(2.6614 * (roughness * size) ** (1 / 5) / 2), 2)
    # Leave at least two windows for each moment.
    return Smoothing(kernel, min(bandwidth, float(size // (4 * max(len(moments), 2)))))


def describe_gaps(keep: BoolArray | None, index: pd.Index) -> str | None:
    """Say what, if anything, keeps the rows in use from being an unbroken series."""
    if keep is not None and (gaps := int((np.diff(np.flatnonzero(keep)) > 1).sum())):
        return f"dropped rows leave {checks.counted(gaps, 'gap')} inside the series"
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        steps, slack = np.diff(index.asi8), 1.6
        if isinstance(index, pd.DatetimeIndex) and _skips_only_weekends(index):
            return None
    elif index.dtype.kind in "iu":
        steps, slack = np.diff(index.to_numpy(dtype=np.int64)), 1.0
    else:
        return None
    if not ((steps > 0).all() or (steps < 0).all()):
        return "the index is not in order"
    if gaps := int((np.abs(steps) > slack * np.median(np.abs(steps))).sum()):
        return f"the index has {checks.counted(gaps, 'gap')}"
    return None


def _skips_only_weekends(index: pd.DatetimeIndex) -> bool:
    days = index.tz_localize(None).to_numpy().astype("datetime64[D]")
    return not index.hasnans and bool((np.busday_count(days[:-1], days[1:]) == 1).all())
