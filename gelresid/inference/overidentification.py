"""Tests of the overidentifying restrictions: all of them, or a suspect few."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation import identification
from gelresid.estimation.asymptotics import Asymptotics, quadratic
from gelresid.estimation.fit import Fit
from gelresid.estimation.linear_parameters import solve_linear
from gelresid.estimation.multistart import search
from gelresid.estimation.objectives import make_objective
from gelresid.estimation.rescaling import require_fixed_scale
from gelresid.exceptions import ConvergenceError, IdentificationError, InputError
from gelresid.formula.parameters import locate, squeeze
from gelresid.inference.calibration import Calibration, LRStatistic
from gelresid.inference.results import HypothesisTest, chi_squared
from gelresid.inference.wild_minima import MomentStatistic
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import require_smooth
from gelresid.numerics import batches
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.linalg import invert

KINDS = {"lr": "Likelihood ratio", "lm": "Lagrange multiplier", "j": "Hansen J"}
NULL = "all moment conditions hold"


def _quadratic_form(
    kind: str,
    columns: FloatArray | None,
    terms: Asymptotics,
    multipliers: FloatArray,
    first_omega: FloatArray | None,
) -> FloatArray:
    """Give LM or J for one unit, in one sample or in each of some.

    With the ``columns`` of some suspect moments, test that their multipliers are zero, with P as
    their variance.
    """
    if columns is None:
        return terms.score_statistic(multipliers) if kind == "lm" else terms.hansen_statistic()
    if first_omega is not None:
        terms = replace(terms, omega=first_omega)
    if kind != "lm":
        multipliers = batches.total(terms.annihilator, terms.mean)
    return quadratic(invert(columns.T @ terms.annihilator @ columns), multipliers @ columns)


def _at_estimate(fit: Fit, form: MomentStatistic, plain: bool) -> float:
    """Evaluate a statistic, with the averages that ``cov_type`` asks for unless ``plain``."""
    first = None if fit.first_step is None else fit.problem.units(fit.first_step)
    first_omega = None if first is None else first.cross(fit.plain_probs)
    each = form(fit.plain if plain else fit.chosen, fit.multipliers, first_omega)
    return float(each) * fit.sampling.effective_size


def _is_criterion(fit: Fit, kind: str) -> bool:
    return kind == "lr" or (kind == "j" and fit.method.family == "gmm")


def overid_statistic(fit: Fit, kind: str, plain: bool = False) -> float:
    """Give the statistic of all the moments."""
    if not fit.convergence.converged:
        return np.nan
    if _is_criterion(fit, kind):
        return fit.statistic(fit.value)
    each = _quadratic_form(kind, None, fit.plain if plain else fit.chosen, fit.multipliers, None)
    return float(each) * fit.sampling.effective_size


def overid_test(
    fit: Fit, kind: Any, subset: Any = None, calibration: Calibration | None = None
) -> HypothesisTest:
    """Test all the moments, or those of ``subset`` given the rest."""
    kind = checks.choice(kind, KINDS, "kind")
    name, calibrated = f"{KINDS[kind]} test of overidentification", calibration is not None
    by_fits = kind == "lr" and fit.method.family != "gmm"
    if calibrated or (by_fits and subset is not None):
        require_smooth(fit.problem, "This test")
        fit = fit.suited_to()
    if subset is None:
        # A flat parameter is held back at the edge of its square's range, so it absorbs nothing.
        # The bootstrap's samples may or may not end there, and need no such allowance.
        df = fit.df_overid + (len(fit.flat) if fit.df_overid and not calibrated else 0)
        test = chi_squared(name, NULL, overid_statistic(fit, kind, calibrated), df)
        form = None if _is_criterion(fit, kind) else partial(_quadratic_form, kind, None)
        ratio = LRStatistic(fit, fit.params, statistic=form)
    else:
        suspect = _suspects(fit, subset)
        rest = fit.problem.without(suspect)
        identification.require_relevant(rest, fit.region.at(fit.params))
        require_fixed_scale(rest, fit.region.at(fit.params), fit.params)
        if by_fits:
            statistic, ratio = _difference(fit, rest), LRStatistic(fit, fit.params, fewer=rest)
        else:
            form = partial(_quadratic_form, kind, fit.problem.basis[:, suspect])
            statistic = _at_estimate(fit, form, calibrated)
            ratio = LRStatistic(fit, fit.params, statistic=form)
        listed = checks.listing(fit.problem.names[i] for i in suspect)
        null = f"the moments {listed} hold, given the rest"
        test = chi_squared(name, null, statistic, len(suspect))
    return test if calibration is None else calibration.test(ratio, test)


def _suspects(fit: Fit, subset: Any) -> list[int]:
    """Find the moments of a subset, and check that the rest are enough."""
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
    return suspect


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


def _difference(fit: Fit, problem: Problem) -> float:
    """Give the fall in the criterion when the suspect moments are left out."""
    candidates = [fit.params, solve_linear(problem, fit.region, fit.params)]
    method = replace(fit.method, maxiter=max(fit.method.maxiter, 100))
    best = search(make_objective(problem, method), fit.region, candidates, method).best[0]
    if not best.converged:
        raise ConvergenceError(
            "The fit without the suspect moments did not converge; the rest may identify the "
            "parameters only weakly. Test fewer moments, or use kind='lm', which needs no refit."
        )
    return fit.statistic(fit.value - best.value)
