"""The quantile scores of a model's equations: finding, replacing, saving and checking them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gelresid.exceptions import UnsupportedError
from gelresid.moments.blocks import EquationBlock
from gelresid.moments.problem import Problem
from gelresid.moments.quantile_score import QuantileScore
from gelresid.moments.specification import in_equation


def scores_of(problem: Problem) -> dict[str, QuantileScore]:
    """Give each equation's score by its name; a model of the mean has none."""
    return {b.equation: b.quantile for b in problem.equation_blocks if b.quantile is not None}


def with_scores(problem: Problem, scores: Mapping[str, QuantileScore | None]) -> Problem:
    """Give some equations other scores, or with None the moments of the mean."""
    blocks = (
        block.with_score(scores[block.equation])
        if isinstance(block, EquationBlock) and block.equation in scores
        else block
        for block in problem.blocks
    )
    return replace(problem, blocks=tuple(blocks))


def saved_settings(problem: Problem) -> dict[str, Any]:
    """Give what a fit has chosen for its blocks, as entries of a saved solution."""
    settings = {
        name: [score.bandwidth, score.plug_in, score.by_density, score.spreads]
        for name, score in scores_of(problem).items()
    }
    divided = [name for name, score in scores_of(problem).items() if score.unit is not None]
    return {"quantile": settings.get("", settings or None), "without_units": divided}


def with_saved_settings(problem: Problem, saved: Mapping[str, Any]) -> Problem:
    """Put those choices back on a rebuilt model."""
    scores = {}
    for name, score in scores_of(problem).items():
        own = score.without_units() if name in saved.get("without_units", ()) else score
        scores[name] = own.at_bandwidth(*(saved["quantile"][name] if name else saved["quantile"]))
    return with_scores(problem, scores) if scores else problem


def is_rough(problem: Problem) -> bool:
    """Tell whether a quantile's bandwidth is so small that the criterion is nearly a staircase."""
    return any(score.is_rough for score in scores_of(problem).values())


def require_smooth(problem: Problem, wanted: str) -> None:
    """Refuse what minimises or curves a criterion with too many steps for that."""
    for name, score in scores_of(problem).items():
        if score.is_rough:
            message = (
                f"{wanted} needs a smooth criterion, and at so small a quantile_bandwidth it is "
                f"close to a staircase. Use 'auto', or at least {1.05 * score.least_smooth:.2g}."
            )
            raise UnsupportedError(in_equation(name, message))
