"""The top-level shape of a formula: its two sides and its instruments."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from gelresid.exceptions import FormulaError
from gelresid.formula.parser import Syntax, parse
from gelresid.formula.tokens import Token, split, tokenize, written

_TERMS = "the terms {}"


@dataclass(frozen=True)
class Parts:
    """The parts of a formula, whichever way its instruments were written.

    ``instruments`` lists all of them. A formula has either that, or ``endogenous`` and
    ``excluded``, or ``[x ~ z]`` within ``right``, or none of these. ``absorbed`` is the middle
    part of fixest's form. ``texts`` holds the left
    side, the right side and any instruments as they were written.
    """

    left: Syntax
    right: Syntax
    texts: tuple[str, ...]
    instruments: Syntax | None = None
    endogenous: Syntax | None = None
    excluded: Syntax | None = None
    absorbed: Syntax | None = None

    @functools.cached_property
    def brackets(self) -> list[Syntax]:
        """List the pieces of the form ``[x ~ z]``."""
        return [piece for piece in self.right.walk() if piece.kind == "endogenous"]

    @property
    def declares_endogenous(self) -> bool:
        """Tell whether the endogenous terms are listed apart from the others."""
        return self.endogenous is not None or bool(self.brackets)


def _second_formula(instruments: str) -> list[Token]:
    *left, right = split(tokenize(instruments), "~")
    if any(left) or len(left) > 1 or not right or len(split(right, "|")) > 1:
        raise FormulaError(
            f"instruments={instruments!r} must be a single list of terms, such as '~ z1 + z2 + w'."
        )
    return right


def _after_the_tilde(
    formula: str, sides: Sequence[list[Token]]
) -> tuple[list[list[Token]], list[Token]]:
    """Cut the right side at its bars, with fixest's ``w | x ~ z`` as ``w | x | z``.

    Any absorbed part is given apart.
    """
    if (
        not all(sides)
        or len(sides) not in (2, 3)
        or (len(sides) == 3 and len(split(sides[1], "|")) < 2)
    ):
        raise FormulaError(
            f"{formula!r} needs one '~' with something on each side, as in 'y ~ x | z', or a "
            "second after a bar, as in 'y ~ w | x ~ z'. With no regressors, write "
            "'residual ~ 0 | z'. To negate a condition, write '!'."
        )
    pieces, absorbed = split(sides[1], "|"), list[Token]()
    if len(sides) == 3:
        if len(pieces) == 3:
            absorbed = pieces.pop(1)
        pieces += split(sides[2], "|")
    if len(pieces) > 3 or not all(pieces):
        raise FormulaError(
            f"{formula!r} has an empty part or more than two bars. Write 'y ~ regressors | "
            "instruments' or 'y ~ exogenous | endogenous | excluded instruments'."
        )
    return pieces, [] if written(absorbed) == "0" else absorbed


def parse_effects(tokens: list[Token]) -> Syntax:
    """Read a list of factors to absorb."""
    return parse(tokens, "the absorbed factors {}")


@functools.lru_cache(maxsize=256)
def parse_formula(formula: str, instruments: str | None, legacy: bool = False) -> Parts:
    """Read a formula, with any instruments that were given apart from it."""
    sides = split(tokenize(formula), "~")
    pieces, absorbed = _after_the_tilde(formula, sides)
    ways = (len(pieces) > 1) + (instruments is not None)
    pieces += [] if instruments is None else [_second_formula(instruments)]
    texts = tuple(map(written, [sides[0], *pieces]))
    left = parse(sides[0], legacy=legacy)
    right, *after = (parse(piece, _TERMS, legacy) for piece in pieces)
    if len(after) == 2:
        parts = Parts(
            left,
            right,
            texts,
            None,
            after[0],
            after[1],
            parse_effects(absorbed) if absorbed else None,
        )
    else:
        parts = Parts(left, right, texts, after[0] if after else None)
    if ways + bool(parts.brackets) > 1:
        raise FormulaError(
            f"{formula!r} is given instruments twice. Use just one of '|', '[x ~ z]' and "
            "instruments=."
        )
    return parts
