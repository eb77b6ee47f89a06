"""Calls such as ``contr.treatment(4, base=2)``, which R and formulaic read in different ways.

In R the first argument is the number of levels, or the levels, and ``base`` is a position. In
formulaic the first argument is the base's label, or the scores of ``contr.poly``. Which is meant
can be told only once the factor's levels are known.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import (
    PolyContrasts,
    SASContrasts,
    SumContrasts,
    TreatmentContrasts,
)

from gelresid import checks
from gelresid.exceptions import FormulaError
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Column, Node
from gelresid.expressions.values import ContrastCall, Factor

# Files of earlier formats were fitted with formulaic's reading alone.
_FIRST_WITH_R = 4
# The arguments that R has between the levels and ``contrasts``.
_OPTIONS = {TreatmentContrasts: ("base",), SASContrasts: ("base",), PolyContrasts: ("scores",)}


def _as_in_r(call: ContrastCall, levels: list[Any]) -> Any:
    """Read a call whose first argument stands for the levels."""
    names = ("n", *_OPTIONS.get(call.kind, ()), "contrasts", "sparse")
    options = dict(zip(names, call.unnamed, strict=False)) | call.named
    del options["n"]
    options.pop("sparse", None)
    if not options.pop("contrasts", True):
        raise ValueError("contrasts=FALSE is not supported; for every level, drop the intercept")
    if "base" in options:
        if not checks.is_number(base := options["base"]) or base not in range(1, len(levels) + 1):
            raise ValueError(f"after the levels, base is a position from 1 to {len(levels)}")
        options["base"] = levels[int(base) - 1]
    return call.kind(**options)


def _read(call: ContrastCall, levels: list[Any], in_data: list[int]) -> tuple[Any, str | None]:
    """Give the contrasts, and say so if the other reading would give others.

    ``in_data`` counts the values of the factor's columns, in rows out of use too.
    """
    first = call.unnamed[0] if call.unnamed else call.named.get("n")
    count = len(first) if isinstance(first, list) else first if checks.is_number(first) else None
    alone = len(call.unnamed) == 1 and not call.named
    if alone and call.kind is PolyContrasts and isinstance(first, list):
        gaps = np.diff(np.asarray(first, dtype=float))
        even = np.allclose(gaps, np.abs(gaps[:1]), atol=0)
        doubt = "the numbers are taken as scores, where R would space the levels evenly. Say which "
        return call.kind(first), None if even else doubt + "with scores=, or by leaving them out."
    is_label = alone and "base" in _OPTIONS.get(call.kind, ()) and first in levels
    if count == len(levels):
        base = levels[-1 if call.kind is SASContrasts else 0]
        doubt = (
            f"{first} is taken as the number of levels, as in R, so the base level is {base!r}. "
            f"For the base level {first} write Treatment({first}); for this one, omit the number."
        )
        return _as_in_r(call, levels), doubt if is_label and first != base else None
    if is_label and count in in_data:
        raise ValueError(f"the data have {count} levels, but the rows in use have fewer")
    if "n" in call.named or (count and call.kind in (SumContrasts, PolyContrasts) and alone):
        raise ValueError(f"the call is for {count} levels")
    return call.kind(*call.unnamed, **call.named), None


def settled(value: Any, node: Node, evaluator: Evaluator) -> Any:
    """Give a variable back, with any call of ``contr.*`` read for its levels."""
    if not isinstance(value, Factor) or not isinstance(call := value.contrasts, ContrastCall):
        return value
    try:
        if evaluator.table.release < _FIRST_WITH_R:
            return replace(value, contrasts=call.kind(*call.unnamed, **call.named))
        columns = (evaluator.fetch(part) for part in node.walk() if isinstance(part, Column))
        in_data = [column.nunique() for column in columns if hasattr(column, "nunique")]
        contrasts, doubt = _read(call, value.levels, [n for n in in_data if n > len(value.levels)])
    except (TypeError, ValueError) as error:
        raise FormulaError(
            f"The contrasts of {node.label} do not suit its {len(value.levels)} levels, "
            f"{checks.listing(value.levels)} ({error}). Leave out the number of levels, as in "
            "contr.sum, or name the base level, as in Treatment('level')."
        ) from None
    if doubt and evaluator.notes is not None:
        evaluator.notes[f"In {node.label}, {doubt}"] = None
    return replace(value, contrasts=contrasts)
