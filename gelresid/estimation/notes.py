"""The notes and warnings that describe a minimum, its rivals, or a failure to converge."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gelresid import checks
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.fit import Minimum
from gelresid.estimation.flatness import flat_parameters, nonlinear_parameters
from gelresid.estimation.multistart import DECISIVE, REMOTE, SearchResult
from gelresid.estimation.objectives import GMMObjective, Objective
from gelresid.estimation.runs import Runs
from gelresid.exceptions import ConvergenceWarning, GELWarning, IdentificationWarning
from gelresid.expressions import rules
from gelresid.expressions.expression import Exact
from gelresid.expressions.inverses import rule_of
from gelresid.moments.blocks import Instrumented
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# On the scale of LR, a rival within the first of these is noted, and within the second is a tie.
_CLOSE, _TIED = 4.0, 1e-6


@dataclass(frozen=True)
class Note:
    """A note for the summary, which is also a warning if it has a ``category``.

    ``held`` lists the parameters that it leaves with no standard error.
    """

    message: str
    category: type[GELWarning] | None
    held: tuple[int, ...] = ()


def describe_minimum(run: Runs, problem: Problem, region: Constraints) -> list[Note]:
    """Report the parameters at a verified minimum to which the usual theory does not apply."""
    names = problem.parameters.names
    findings, held = [], flat_parameters(run, problem, region)
    if held:
        message = (
            f"The moments are flat in {checks.listing(names[i] for i in held)} at the estimate, so "
            "it has no Wald standard error. For it, use lr_test() or profile_conf_int(), with "
            "calibration='bootstrap'."
        )
        findings.append(Note(message, IdentificationWarning, tuple(held)))
    resting = sorted(region.on_bounds(region.active(run.params, run.step)).fixed)
    if resting := [i for i in resting if i not in held and i not in region.fixed]:
        message = (
            f"The estimate of {checks.listing(names[i] for i in resting)} is on its bound, so it "
            "has no Wald standard error, and the others are computed as if it were known. Use "
            "profile_conf_int(), or widen the bounds."
        )
        findings.append(Note(message, IdentificationWarning, tuple(resting)))
    if region.n_free == len(problem.names) and not run.at_root and not resting:
        weakest = [] if held else _weakest(run, problem, region)
        message = (
            "The model is just identified, but its equations have no root that could be found; "
            "the estimate minimises the criterion instead. The Jacobian lacks rank there, so "
            f"{checks.listing(names[i] for i in held or weakest)} has no Wald standard error. "
            "Add instruments."
        )
        findings.append(Note(message, IdentificationWarning, tuple(weakest)))
    return findings


def _place(minimum: Minimum) -> str:
    pairs = [f"{name} = {value:.4g}" for name, value in minimum.params.items()]
    # Named parameters come last, and say most about where a nonlinear model degenerates.
    return ", ".join(pairs if len(pairs) <= 6 else [*pairs[:3], "...", *pairs[-3:]])


def _choice(result: SearchResult, minima: Sequence[Minimum]) -> str | None:
    """Say which minimum was kept and why, if there was a choice or a wider search."""
    kept, tried = next(m for m in minima if m.kept), len(result.runs)
    others = [minimum for minimum in minima if not minimum.kept]
    if not others:
        found = f"Of {checks.counted(tried, 'start')}, {kept.starts} led to the estimate"
        return f"{found}, and none to another minimum." if result.widened else None
    rival, first = others[0], result.runs[0]
    gap = rival.statistic - kept.statistic
    left_first = first.converged and result.best[0].beats(first)
    if not (result.widened or left_first or gap < _CLOSE):
        return None
    if gap < -_TIED:
        relation = f"far away and lower by {-gap:.3g} on the scale of LR"
        reason = (
            f"because the other lies over {REMOTE:g} standard errors from where the start led, "
            f"where a nonlinear model may degenerate, and gains less than {DECISIVE:g}"
        )
    elif gap <= _TIED:
        relation, reason = "just as low", "only because it was found first"
    else:
        relation, reason = f"higher by {gap:.3g} on the scale of LR", "as the lowest"
    return (
        f"The criterion has another local minimum, {relation}, at {_place(rival)}. The estimate "
        f"was kept {reason}. convergence.minima lists the {len(minima)} minima found from {tried} "
        "starts; to choose another, give start_params and bounds."
    )


def describe_rivals(
    result: SearchResult, objective: Objective, minima: Sequence[Minimum]
) -> list[Note]:
    """Report a lower criterion that no run could verify, and the choice among local minima."""
    value, findings = result.best.value[0], []
    # A rough run may fall below the estimate only once it is finished.
    overtaken = not minima[0].kept and not minima[0].remote
    fell = result.lowest < value - 1e-4 * (1 + value) and not isinstance(objective, GMMObjective)
    if fell or overtaken:
        message = (
            "The estimate is a local minimum: from another start the criterion fell lower without "
            "settling. The model may be weakly identified; see robust_conf_set(), or give bounds."
        )
        findings.append(Note(message, ConvergenceWarning))
    elif (choice := _choice(result, minima)) is not None:
        findings.append(Note(choice, None))
    return findings


def _weakest(run: Runs, problem: Problem, region: Constraints) -> list[int]:
    """Choose the parameter that has most to do with the least informative direction."""
    information = region.directions.T @ run.information @ region.directions
    scaled, scale = linalg.unit_diagonal(information)
    direction = region.directions @ (np.linalg.eigh(scaled)[1][:, 0] / scale)
    shares = np.abs(direction) * np.sqrt(run.information.diagonal().clip(0))
    return [
        max(nonlinear_parameters(problem, region) or range(len(shares)), key=shares.__getitem__)
    ]


def _scales_asinh(problem: Problem, position: int) -> bool:
    """Tell whether a parameter is the theta of ``asinh(theta*y)/theta`` in an equation."""
    return any(
        block.expression.variables[number].span == slice(position, position + 1)
        for block in problem.parts
        if isinstance(block, Instrumented)
        for part in block.expression.parts()
        if isinstance(part, Exact) and rule_of(part) is rules.ihs
        for number in part.inputs
    )


def failure(reason: str) -> Note:
    """Say that a fit did not converge, and why."""
    return Note(f"The fit did not converge: {reason}.", ConvergenceWarning)


def describe_failure(
    run: Runs, status: str, start: FloatArray, problem: Problem, far: Sequence[int] = ()
) -> Note:
    """Say why a run is not a verified minimum, and what to try; ``far`` are known to run away."""
    names = problem.parameters.names
    with np.errstate(all="ignore"):
        growth = np.abs(run.params / start)
    grown = far or [i for i, g in enumerate(growth) if 1e4 < g < np.inf]
    if scales := [names[i] for i in grown if _scales_asinh(problem, i)]:
        reason = (
            f"the criterion keeps falling, or levels off, as {checks.listing(scales)} runs away to "
            "infinity, where the asinh transform of a positive y is its logarithm. Write log(y) "
            "in its place, or hold the parameter with fixed= or bounds="
        )
    elif status == "rounding":
        reason = (
            "rounding spoils the digits of the residual, because of the units or the origin of the "
            "data. Rescale the outcome to a typical size of 1, and centre the variables that the "
            "nonlinear parameters multiply"
        )
    elif status == "levelled" or grown:
        which = checks.listing(names[i] for i in grown) if grown else "a parameter"
        reason = (
            f"the criterion keeps falling, or levels off, as {which} runs away. Give bounds or "
            "other starting values; two-step GMM is prone to this where a parameter can shrink "
            "the residual"
        )
    elif status == "unfinished":
        reason = (
            f"it reached maxiter={run.iterations} about {run.distance:.2g} standard errors from a "
            "minimum. Raise maxiter, or give start_params"
        )
    elif status == "unbalanced":
        reason = (
            "the implied probabilities do not satisfy the moments accurately. Drop nearly "
            "collinear moments, or use adjust=True"
        )
    else:
        reason = (
            "no step lowers the criterion, although its gradient is not zero. Check that the "
            "moments are smooth in the parameters, or give other start_params or bounds"
        )
    return failure(reason)
