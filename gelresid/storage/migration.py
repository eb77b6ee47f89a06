"""Files of earlier formats, brought to the present one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gelresid.exceptions import DataWarning
from gelresid.formula.grammar import parse_formula
from gelresid.formula.parser import COMPARISONS, parse
from gelresid.formula.tokens import tokenize
from gelresid.moments.specification import BuiltModel, Specification


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Give decoded content the keys of the present format."""
    if version == 1:
        content = _from_format_1(content)
    if version < 4:
        model = dict(content["model"])
        model["release"] = 1 if model.pop("legacy") else version
        solution = content["solution"]
        notes = (*solution["notes"], *_corrected_since(model, solution))
        content = content | {"model": model, "solution": solution | {"notes": notes}}
    return content


def _corrected_since(model: dict[str, Any], solution: dict[str, Any]) -> Iterator[str]:
    """Say which saved numbers of format 3 a new fit would correct."""
    if model.get("quantile") and not model.get("quantile_bandwidth"):
        yield (
            "This was fitted with one automatic bandwidth for all rows, which biases a quantile if "
            "the errors are skewed or unequally spread. Fit again for one that does not."
        )
    parts = isinstance(model["formula"], str) and model["formula"].count("~") > 1
    if solution.get("jackknife") is not None and (model.get("absorb") or parts):
        yield (
            "This jackknife was made without removing any absorbed effects anew, so its standard "
            "errors may be too small. Fit again for one that does."
        )


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    variables = dict(content["stored"])
    data = {"data": variables.pop("data")} if "data" in variables else {}
    model = content["model"] | {"panel": None, "legacy": True}
    solution = content["solution"] | {"sizes": None}
    return content | data | {"variables": variables, "model": model, "solution": solution}


def _reads_differently(spec: Specification) -> bool:
    """Tell whether a comparison in the formula takes an unbracketed '&' or '|' as one side."""
    trees = [parse(tokenize(text), legacy=True) for text in spec.extra_moments]
    if isinstance(spec.formula, str):
        parts = parse_formula(spec.formula, spec.instruments, legacy=True)
        trees += filter(
            None, (parts.left, parts.right, parts.instruments, parts.endogenous, parts.excluded)
        )
    return any(
        side.kind == "binary" and side.value in ("&", "|")
        for tree in trees
        for piece in tree.walk()
        if piece.kind == "chain" or (piece.kind == "binary" and piece.value in COMPARISONS)
        for side in piece.parts
    )


def as_saved(built: BuiltModel, saved: dict[str, Any]) -> BuiltModel:
    """Give a model of format 1 the names that it was saved with, and note what may mislead."""
    problem, parameters = built.problem, built.problem.parameters
    names = dict(zip(parameters.names, saved["names"], strict=True))
    if len(saved["moments"]) == len(problem.names):
        names |= zip(problem.names, saved["moments"], strict=True)
    notes = [
        f"The saved name {old!r} stands for {new!r}." for new, old in names.items() if new != old
    ]
    if _reads_differently(built.specification):
        notes.append(
            "When this was fitted, '&' and '|' bound before comparisons, so that b & w > 0 meant "
            "(b & w) > 0. Fit again for R's meaning, b & (w > 0)."
        )
    parameters = replace(parameters, names=tuple(saved["names"]))
    moments = tuple(names.get(name, name) for name in problem.names)
    return replace(
        built,
        equation=replace(built.equation, parameters=parameters),
        problem=replace(problem, parameters=parameters, names=moments),
        notes={**built.notes, **dict.fromkeys(notes, DataWarning)},
    )
