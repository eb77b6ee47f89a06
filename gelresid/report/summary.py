"""The summary of one fit."""

import itertools
import math
from collections.abc import Collection

import pandas as pd

from gelresid import checks
from gelresid.display import digits_for, number, probability
from gelresid.inference.instrumented import instrumentation
from gelresid.inference.overidentification import KINDS
from gelresid.inference.review import Review
from gelresid.moments.specification import BuiltModel
from gelresid.report.systems import least_squares_remark
from gelresid.report.tables import Figure, Summary, Table


def _figure(value: float, digits: int = 4) -> Figure:
    return Figure(number(value, digits), float(value))


def _count(value: float) -> Figure:
    return Figure(f"{value:,.0f}", round(value))


def _pvalue(value: float) -> Figure:
    return Figure(probability(value), float(value))


def _some(labels: list[str]) -> str:
    return checks.joined(labels, 20)


def _equation(system: BuiltModel, name: str) -> str:
    assert isinstance(formulas := system.specification.formula, dict)
    roles = instrumentation(system.members[name])
    named = _some(roles.instrumented) if roles else ""
    return formulas[name] + f", with {named} instrumented" * bool(named)


def _preamble(review: Review) -> list[str]:
    built, roles = review.built, review.instrumentation
    spec, equation = built.specification, built.equation
    has_regressors = not equation.model.is_linear or any(i.names for i in equation.own_indexes)
    lines = {
        "Model": built.title,
        **{f"Equation {name}": _equation(built, name) for name in built.members},
        "Instruments": spec.instruments,
        "Instrumented": roles and (_some(roles.instrumented) or "nothing" * has_regressors),
        "Excluded instruments": roles and _some(roles.excluded),
        "Panel" if spec.panel and spec.panel.unit else "Time": spec.panel
        and _some(spec.panel.names),
        "Extra moments": ", ".join(spec.extra_moments),
        "Quantile": spec.quantile and f"{spec.quantile:g}",
        **built.facts,
    }
    return [f"{label}: {text}" for label, text in lines.items() if text]


def _facts(review: Review) -> Table:
    fit, rows = review.fit, review.built.equation.rows
    sampling, report = fit.sampling, fit.convergence
    left = {"Observations:": _count(sampling.nobs), "Dropped (missing):": _count(rows.n_missing)}
    extra: dict[str, str] = {}
    if rows.n_weightless:
        extra["Dropped (zero weight):"] = _count(rows.n_weightless)
    if rows.n_singletons:
        extra["Dropped (singletons):"] = _count(rows.n_singletons)
    kinds = {"sampling": sampling.weights, "frequency": sampling.copies}
    if weights := [kind for kind, values in kinds.items() if values is not None]:
        extra["Weights:"] = ", ".join(weights)
    if sampling.clustered:
        extra["Clusters:"] = _count(sampling.size)
    if sampling.smoothing:
        extra["Smoothing:"] = f"{sampling.smoothing.kernel}, {sampling.smoothing.bandwidth:g}"
    sizes = {
        "Moments:": _count(len(fit.problem.names)),
        "Free parameters:": _count(fit.region.n_free),
    }
    first = [*left.items(), *extra.items(), *sizes.items(), ("Covariance:", fit.method.cov_type)]
    second = {
        "Method:": fit.method.name,
        "Converged:": "True" if report.converged else "False",
        "Iterations:": _count(report.iterations),
        "Least probability:": _figure(review.least, 3),
        "Greatest probability:": _figure(review.greatest, 3),
        "Effective sample size:": _count(review.effective_size),
    }
    pairs = itertools.zip_longest(first, second.items(), fillvalue=("", ""))
    return Table([[*a, *b] for a, b in pairs], labels=(0, 2))


def estimates_table(
    tidy: pd.DataFrame, alpha: float, heading: str, fixed: Collection[int] = ()
) -> Table:
    """Lay out estimates with their errors, z statistics, p-values and intervals."""
    rows = []
    for position, (name, coef, error, z, pvalue, low, high) in enumerate(tidy.itertuples()):
        digits = digits_for(coef, error)
        if math.isnan(error):
            rest = ["fixed" if position in fixed else "n/a", "", "", "", ""]
        else:
            rest = [
                _figure(error),
                _figure(z, 3),
                _pvalue(pvalue),
                _figure(low, digits),
                _figure(high, digits),
            ]
        rows.append([name, _figure(coef, digits), *rest])
    return Table(
        rows, ["", heading, "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    )


def summarise(review: Review, tidy: pd.DataFrame, tests: pd.DataFrame, alpha: float) -> Summary:
    """Lay out a fit with its coefficient table and its overidentification tests."""
    fit, notes = review.fit, review.notes
    rows = [
        [KINDS[k], _figure(value), _count(df), _pvalue(p)] for k, value, df, p in tests.itertuples()
    ]
    if not fit.df_overid:
        notes = [*notes, "The model is just identified, so there is no overidentification to test."]
    if remark := least_squares_remark(review.built, fit):
        notes = [*notes, remark]
    shown = rows if fit.df_overid and fit.convergence.converged else []
    overid = Table(shown, ["Overidentification", "statistic", "df", "p-value"])
    title = f"{fit.method.title} results" + ": NOT CONVERGED" * (not fit.convergence.converged)
    tables = [_facts(review), estimates_table(tidy, alpha, "coef", fit.region.fixed), overid]
    return Summary(title, _preamble(review), tables, notes)
