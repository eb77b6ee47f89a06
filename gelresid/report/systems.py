"""What a summary says of a system whose equations gain nothing from each other."""

from collections.abc import Iterable

from gelresid.estimation.fit import Fit
from gelresid.expressions.nodes import Column, Node, identity
from gelresid.formula.resolved import data_variables
from gelresid.formula.terms import Term
from gelresid.formula.tokens import quote
from gelresid.inference.instrumented import instrumentation
from gelresid.moments.specification import BuiltModel

_MOST_TERMS = 8


def _is_least_squares(member: BuiltModel) -> bool:
    roles = instrumentation(member)
    exogenous = roles is None or not (roles.instrumented or roles.excluded)
    return exogenous and member.equation.model.is_linear and member.specification.quantile is None


def _variables(nodes: Iterable[Node | None]) -> set[str]:
    return {identity(part) for node in nodes if node for part in data_variables(node)}


def _written(term: Term) -> str:
    return ":".join(quote(n.label) if isinstance(n, Column) else n.label for n in term.factors)


def least_squares_remark(built: BuiltModel, fit: Fit) -> str | None:
    """Say when a system is least squares equation by equation, and how to get SUR."""
    members = list(built.members.values())
    restricted = fit.df_overid or fit.region.n_free < len(fit.params)
    if len(members) < 2 or restricted or not all(map(_is_least_squares, members)):
        return None
    remark = "This is least squares in each equation"
    lists = [member.equation.model.instruments for member in members]
    if len({(own.intercept, frozenset(term.key for term in own.terms)) for own in lists}) == 1:
        return f"{remark}, which is also SUR when all have the same regressors."
    regressors = _variables(node for own in lists for node in own.factors)
    for model in (member.equation.model for member in members):
        if regressors & (_variables([model.left]) - _variables(model.instruments.factors)):
            return f"{remark}. SUR would take the outcomes among the regressors as exogenous."
    union = sum(lists[1:], lists[0])
    terms = ["0"] * (not any(own.intercept for own in lists)) + list(map(_written, union.terms))
    example = f", as in instruments={' + '.join(terms)!r}" * (len(terms) <= _MOST_TERMS)
    return f"{remark}. For SUR, give every equation all the regressors as instruments{example}."
