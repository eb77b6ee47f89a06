"""What the kinds of model add before the search and after it, so that the solver names none."""

from gelresid.estimation import quantiles
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.fit import Fit
from gelresid.estimation.least_squares import least_squares_start
from gelresid.estimation.leverage import describe_few_clusters
from gelresid.estimation.notes import Note
from gelresid.estimation.quantile_notes import describe_quantile
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import scores_of


def prepared(
    problem: Problem, region: Constraints, given: dict[int, float]
) -> tuple[Problem, dict[int, float]]:
    """Make the pilot fits that some blocks need, for their bandwidths or for a start.

    ``given`` holds starts by position, in the user's coordinates, and comes back with any more.
    """
    if scores_of(problem):
        return quantiles.prepared(problem, region, given)
    return problem, least_squares_start(problem, region, given)


def findings_after(fit: Fit) -> list[Note]:
    """List what the user must know of a finished fit's quantiles and clusters."""
    return describe_quantile(fit) + describe_few_clusters(fit)
