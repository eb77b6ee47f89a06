"""The factors whose fixed effects an equation absorbs: reading, coding and checking them."""

from collections.abc import Mapping

import numpy as np

from gelresid import checks
from gelresid.data.absorbing import crossed, find_singletons
from gelresid.data.effect_rank import is_nested
from gelresid.exceptions import DataError, FormulaError
from gelresid.expressions import factors
from gelresid.expressions.evaluator import Evaluator
from gelresid.formula.expansion import Expander
from gelresid.formula.grammar import Parts, parse_effects
from gelresid.formula.scope import Scope
from gelresid.formula.terms import TermList
from gelresid.formula.tokens import tokenize
from gelresid.moments.effects import Effects
from gelresid.moments.specification import Specification
from gelresid.numerics.arrays import BoolArray, FloatArray, IntArray

Codes = dict[str, IntArray]

# Standard errors that are too large by less than this factor get no warning.
_SLIGHT = 1.01


def read_effects(spec: Specification, parts: Parts, scope: Scope) -> TermList | None:
    """Give the factors in ``absorb=`` or in a formula's middle part, if there are any."""
    if spec.absorb is None and parts.absorbed is None:
        return None
    if spec.absorb is not None and parts.absorbed is not None:
        raise FormulaError("The effects are given twice. Use absorb= or the formula's middle part.")
    syntax = parts.absorbed or parse_effects(tokenize(str(spec.absorb)))
    if any(piece.kind == "binary" and piece.value == "**" for piece in syntax.walk()):
        raise FormulaError("To absorb the crossing of two factors write 'state:year', not '^'.")
    if any(piece.kind == "subscript" for piece in syntax.walk()):
        raise FormulaError("Slopes cannot be absorbed. Make them regressors, as in 'C(state):x'.")
    effects = Expander(scope).expand(syntax)
    if not effects.terms or effects.offsets:
        raise FormulaError("absorb must list factors and nothing else, as in 'state + year'.")
    return effects


def code_levels(effects: TermList, evaluator: Evaluator) -> Codes:
    """Number the levels of each term; every variable counts as a factor."""
    coded = {node: factors.as_factor(evaluator.value(node)) for node in effects.factors}
    for node, factor in coded.items():
        if len(factor.codes) != evaluator.size or factor.codes.min() < 0:
            raise DataError(f"The absorbed factor {node.label!r} needs a label in every row.")
        levels = factor.levels[:1000]
        if len(levels) > 100 and all(isinstance(level, float) for level in levels):
            raise DataError(
                f"{node.label!r} has {len(factor.levels):,} fractional values, so it is hardly a "
                "factor, and slopes cannot be absorbed. Make it a regressor, or convert it to text."
            )
    return {t.label: crossed([coded[node].codes for node in t.factors]) for t in effects.terms}


def not_singletons(codes: Codes, copies: FloatArray | None) -> BoolArray:
    """Mark the rows that share each of their levels with another such row."""
    if (alone := find_singletons(list(codes.values()), copies)).all():
        raise DataError(
            f"Every row is alone at some level of {checks.listing(codes)}, so the effects fit "
            "the data exactly. Absorb coarser factors."
        )
    return ~alone


def across_periods(codes: Mapping[str, IntArray], evaluator: Evaluator) -> list[str]:
    """Name the factors of which some level has rows of several periods."""
    periods = evaluator.table.panel_rows.periods_at(evaluator.rows)
    return [name for name, own in codes.items() if not is_nested(own, periods)]


def describe_effects(effects: Mapping[str, Effects | None]) -> dict[str, str]:
    """List the absorbed factors for a summary, by equation unless all have the same."""
    texts = {
        name: own and ", ".join(f"{k} ({c.max() + 1:,} levels)" for k, c in own.factors.items())
        for name, own in effects.items()
    }
    alike = len(set(texts.values())) == 1
    return {"Absorbed" + f" in {name}" * (not alike): text for name, text in texts.items() if text}


def describe_degrees_of_freedom(effects: Mapping[str, Effects | None]) -> tuple[str, ...]:
    """Say how the effects enter the standard errors."""
    most = max(filter(None, effects.values()), key=lambda own: own.rank, default=None)
    if most is None or most.sampling.clustered:
        return ()
    lost, first = f"{most.rank:,} degrees of freedom", next(iter(most.factors))
    remark = f"Standard errors and tests allow for the {lost} that the effects take."
    advice = f" If errors are correlated within a level, give groups={first!r}."
    return (remark + advice * (most.sampling.smoothing is None),)


def describe_unequal_effects(effects: Mapping[str, Effects | None]) -> list[str]:
    """Name the equations for which another's effects make the standard errors too large.

    A likelihood ratio can be scaled by only one factor, so all equations take the largest.
    """
    sampling = next((own.sampling for own in effects.values() if own), None)
    if sampling is None or sampling.clustered:
        return []
    left = {name: sampling.nobs - (own.rank if own else 0) for name, own in effects.items()}
    ratios = {name: np.sqrt(count / min(left.values())) for name, count in left.items()}
    if not (names := [name for name, ratio in ratios.items() if ratio > _SLIGHT]):
        return []
    return [
        "The equations absorb different numbers of effects, and all allow for the largest. That "
        f"makes the standard errors of {checks.listing(names)} up to "
        f"{max(ratios.values()) - 1:.0%} too large, and tests conservative. Give groups=, which "
        "needs no such allowance, or absorb the same factors in every equation."
    ]
