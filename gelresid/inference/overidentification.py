"""Tests of the overidentifying restrictions: all of them, or a suspect few."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation import identification
from gelresid.estimation.asymptotics import quadratic
from gelresid.estimation.fit import Fit
from gelresid.estimation.linear_parameters import solve_linear
from gelresid.estimation.multistart import search
from gelresid.estimation.objectives import make_objective
from gelresid.estimation.rescaling import require_fixed_scale
from gelresid.exceptions import ConvergenceError, IdentificationError, InputError, UnsupportedError
from gelresid.formula.parameters import locate, squeeze
from gelresid.inference.calibration import Calibration, Ratio
from gelresid.inference.results import HypothesisTest, chi_squared
from gelresid.moments.quantile import require_smooth
from gelresid.numerics.linalg import invert

KINDS = {"lr": "Likelihood ratio", "lm": "Lagrange multiplier", "j": "Hansen J"}
NULL = "all moment conditions hold"


def overid_statistic(fit: Fit, kind: str, plain: bool = False) -> float:
    """Give a statistic, with the averages that ``cov_type`` asks for unless ``plain``."""
    if not fit.convergence.converged:
        return np.nan
    if kind == "lr" or (kind == "j" and fit.method.family == "gmm"):
        return fit.statistic(fit.value)
    terms = fit.plain if plain else fit.chosen
    each = terms.score_statistic(fit.multipliers) if kind == "lm" else terms.hansen_statistic()
    return float(each) * fit.sampling.effective_size


def overid_test(
    fit: Fit, kind: Any, subset: Any = None, calibration: Calibration | None = None
) -> HypothesisTest:
    """Test all the moments, or those of ``subset`` given the rest."""
    kind = checks.choice(kind, KINDS, "kind")
    name = f"{KINDS[kind]} test of overidentification"
    by_fits = kind == "lr" and fit.method.family != "gmm"
    is_ratio = by_fits or (subset is None and kind != "lm" and fit.method.family == "gmm")
    if calibration is not None and not is_ratio:
        raise UnsupportedError(
            "calibration applies to likelihood ratios: use kind='lr', and for a subset of the "
            "moments a method other than 'gmm'."
        )
    if calibration is not None or (by_fits and subset is not None):
        require_smooth(fit.problem, "This test")
    if calibration is not None or subset is not None:
        fit = fit.suited_to()
    if subset is None:
        # A flat parameter is held back at the edge of its square's range, so it absorbs nothing.
        # The bootstrap's samples may or may not end there, and need no such allowance.
        unabsorbed = len(fit.flat) if fit.df_overid and calibration is None else 0
        test = chi_squared(name, NULL, overid_statistic(fit, kind), fit.df_overid + unabsorbed)
        return test if calibration is None else calibration.test(Ratio(fit, fit.params), test)
    fit.require_converged("A test of some of the moments")
    names = fit.problem.names
    suspect = sorted({i for wanted in checks.as_list(subset) for i in _matching(wanted, names)})
    if not suspect:
        raise InputError(f"subset must name some of the moments {checks.listing(names)}.")
    if len(suspect) > fit.df_overid:
        raise IdentificationError(
            f"Without {checks.listing(names[i] for i in suspect)} there are fewer moments than "
            f"parameters. At most {fit.df_overid} can be tested, given the rest."
        )
    rest = fit.problem.without(suspect)
    identification.require_relevant(rest, fit.region.at(fit.params))
    require_fixed_scale(rest, fit.region.at(fit.params), fit.params)
    statistic = _difference(fit, suspect) if by_fits else _partial(fit, suspect, kind)
    null = f"the moments {checks.listing(names[i] for i in suspect)} hold, given the rest"
    test = chi_squared(name, null, statistic, len(suspect))
    return (
        test if calibration is None else calibration.test(Ratio(fit, fit.params, fewer=rest), test)
    )


def _matching(wanted: object, names: tuple[str, ...]) -> list[int]:
    """Find a moment by name, or all the columns of a term, or a dynamic system's "levels"."""
    if wanted not in names:
        term = re.sub(r",collapse=(True|T)\)$", ")", squeeze(str(wanted)))
        marked = [
            position
            for position, name in enumerate(names)
            if squeeze(name).startswith(f"{term}[") or (term == "levels" and ")[levels" in name)
        ]
        if marked:
            return marked
    return [locate(wanted, names, "moment")]


def _difference(fit: Fit, suspect: list[int]) -> float:
    """Give the fall in the criterion when the suspect moments are left out."""
    problem = fit.problem.without(suspect)
    candidates = [fit.params, solve_linear(problem, fit.region, fit.params)]
    method = replace(fit.method, maxiter=max(fit.method.maxiter, 100))
    best = search(make_objective(problem, method), fit.region, candidates, method).best[0]
    if not best.converged:
        raise ConvergenceError(
            "The fit without the suspect moments did not converge; the rest may identify the "
            "parameters only weakly. Test fewer moments, or use kind='lm', which needs no refit."
        )
    return fit.statistic(fit.value - best.value)


def _partial(fit: Fit, suspect: list[int], kind: str) -> float:
    """Test that the suspect moments' multipliers are zero, with P as their variance."""
    terms = fit.chosen
    if fit.first_step is not None:
        omega = fit.problem.units(fit.first_step).cross(fit.plain_probs)
        terms = replace(terms, omega=omega)
    multipliers = fit.multipliers if kind == "lm" else terms.annihilator @ terms.mean
    columns = fit.problem.basis[:, suspect]
    variance = columns.T @ terms.annihilator @ columns
    return float(quadratic(invert(variance), multipliers @ columns)) * fit.sampling.effective_size
