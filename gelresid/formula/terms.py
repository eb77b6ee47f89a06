"""Terms, and lists of them."""

from dataclasses import dataclass

from gelresid.expressions.nodes import Node, identity


@dataclass(frozen=True)
class Term:
    """A product of variables, times a number."""

    factors: tuple[Node, ...]
    scale: float = 1.0

    @property
    def label(self) -> str:
        """Give the term's name."""
        return ":".join(factor.label for factor in self.factors)

    @property
    def key(self) -> frozenset[str]:
        """Give what identifies the term, whatever the order and spelling of its variables."""
        return frozenset(map(identity, self.factors))


@dataclass(frozen=True)
class LaggedLevels:
    """Some ``lags`` of a variable, with a column for each period unless they ``collapse``."""

    label: str
    variable: Node
    lags: tuple[int, ...]
    collapse: bool


@dataclass(frozen=True)
class TermList:
    """Terms by rising order, with any ``offsets``, and all ``variables`` that were written.

    ``stated`` says whether the list asked for an intercept, or against one, or is None. A list of
    instruments may also have ``lagged`` levels from ``gmm()``, and the ``gradient()``.
    """

    terms: tuple[Term, ...] = ()
    stated: bool | None = None
    offsets: tuple[Node, ...] = ()
    variables: tuple[Node, ...] = ()
    lagged: tuple[LaggedLevels, ...] = ()
    gradient: bool = False

    @property
    def factors(self) -> tuple[Node, ...]:
        """List the variables of the terms, which leaves out those of removed terms."""
        return tuple(dict.fromkeys(node for term in self.terms for node in term.factors))

    @property
    def intercept(self) -> bool:
        """Tell whether the design has an intercept."""
        return not self.gradient if self.stated is None else self.stated

    def same_design(self, other: "TermList") -> bool:
        """Tell whether two lists give the same columns."""
        return (self.terms, self.intercept, self.lagged) == (
            other.terms,
            other.intercept,
            other.lagged,
        )

    def __add__(self, other: "TermList") -> "TermList":
        terms: dict[frozenset[str], Term] = {}
        for term in self.terms + other.terms:
            terms.setdefault(term.key, term)
        ordered = tuple(sorted(terms.values(), key=lambda term: len(term.factors)))
        stated = self.stated if other.stated is None else other.stated
        return TermList(
            ordered,
            stated,
            self.offsets + other.offsets,
            self.variables + other.variables,
            self.lagged + other.lagged,
            self.gradient or other.gradient,
        )
