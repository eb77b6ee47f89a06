"""The covariance of the estimates from leaving out one unit at a time."""

from dataclasses import replace
from functools import partial

import numpy as np

from gelresid import checks, limits
from gelresid.estimation.fit import Fit
from gelresid.exceptions import ConvergenceWarning, UnsupportedError, warn
from gelresid.inference.resampling import Refitter
from gelresid.moments.problem import Problem
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import piece_sizes, run_pieces

_CELLS_A_PIECE = 60_000


def require_jackknife(problem: Problem, smoothed: bool) -> None:
    """Refuse samples whose units are not independent, or are too many to refit for each."""
    if smoothed:
        raise UnsupportedError(
            "The jackknife leaves out independent units, which a smoothed series does not have. "
            "Use profile_conf_int(calibration='bootstrap')."
        )
    if (count := problem.sampling.n_units) > limits.MAX_JACKKNIFE_UNITS:
        raise UnsupportedError(
            f"The jackknife refits once for each unit, and {count:,} are past the limit of "
            f"{limits.MAX_JACKKNIFE_UNITS:,}. With so many, use cov_type='robust' or 'many'."
        )


def _left_out(refit: Refitter, first: int, count: int) -> FloatArray:
    counts = np.tile(refit.fit.sampling.frequencies, (count, 1))
    counts[np.arange(count), first + np.arange(count)] -= 1
    return refit(counts).params


def with_jackknife(fit: Fit) -> Fit:
    """Add the jackknife's covariance to a fit; it is NaN for what any refit leaves unknown."""
    if not fit.convergence.converged:
        return fit
    sampling = fit.sampling
    sizes = piece_sizes(sampling.n_units, int(np.clip(_CELLS_A_PIECE // sampling.n_units, 8, 256)))
    pieces = list(zip(np.cumsum([0, *sizes[:-1]]).tolist(), sizes, strict=True))
    work = partial(_left_out, Refitter(fit, reweigh=True))
    params = np.vstack(list(run_pieces(work, pieces, sizes, n_jobs=1, label="jackknife")))
    gaps = params - fit.plain_probs @ params
    covariance = (sampling.size - 1) * (gaps.T * fit.plain_probs) @ gaps
    failed = np.isnan(params)
    failed[:, list(fit.problem.cluster_effects)] = False
    if failures := sampling.frequencies @ failed.any(axis=1):
        noun = "cluster" if sampling.clustered else "row"
        lost = [fit.problem.parameters.names[i] for i in np.flatnonzero(failed.any(axis=0))]
        message = (
            f"The model could not be fitted without {checks.counted(failures, noun)}, taken one at "
            f"a time, so the jackknife gives no standard error for {checks.listing(lost)}. If one "
            f"{noun} alone determines it, nothing can; otherwise use fewer moments, or adjust=True."
        )
        warn(message, ConvergenceWarning)
        return replace(fit, jackknife=covariance, notes=(*fit.notes, message))
    return replace(fit, jackknife=covariance)
