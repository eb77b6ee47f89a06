"""Whether a sample is large enough, for its moments, that chi-squared can be trusted."""

from gelresid import checks
from gelresid.estimation.asymptotics import MOST_BARTLETT_INDEX, bartlett_index
from gelresid.estimation.fit import Fit

_LEAST_SHARE = 0.5


def effective_share(fit: Fit) -> float:
    """Give the share of the sample that the implied probabilities are worth."""
    return 1 / float((fit.unit_probs**2 / fit.plain_probs).sum())


def caution(fit: Fit) -> str | None:
    """Say why chi-squared cannot be trusted for a converged fit, and what can, if that is so."""
    sampling, count = fit.sampling, len(fit.problem.names)
    if not count or fit.singular:
        return None
    if effective_share(fit) < _LEAST_SHARE:
        cause = "the implied probabilities are piled on a few rows"
    elif bartlett_index(fit.units, sampling) > MOST_BARTLETT_INDEX:
        unit = (
            "cluster"
            if sampling.clustered
            else "row"
            if sampling.window == 1
            else "independent window"
        )
        cause = (
            f"{checks.counted(sampling.effective_size, unit)} are few for "
            f"{checks.counted(count, 'moment')} with tails like these"
        )
    else:
        return None
    calls = "overid_test(), lr_test()" if fit.df_overid else "lr_test()"
    return (
        f"The chi-squared and normal approximations cannot be trusted here, as {cause}. The tests "
        f"above may reject too often{', LM most of all,' * bool(fit.df_overid)} and the intervals "
        f"be too short. Give calibration='bootstrap' to {calls} or profile_conf_int()."
    )
