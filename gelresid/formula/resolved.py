"""A model's formula and extra moments with their names resolved, before any row is read."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from gelresid import checks
from gelresid.exceptions import FormulaError
from gelresid.expressions.nodes import Apply, Column, Index, Node, Residual, Shift, identity
from gelresid.expressions.table import listed
from gelresid.formula.expansion import Expander
from gelresid.formula.grammar import Parts
from gelresid.formula.labels import name_of
from gelresid.formula.parser import Syntax, parse
from gelresid.formula.scope import Scope
from gelresid.formula.terms import Term, TermList
from gelresid.formula.tokens import tokenize


@dataclass(frozen=True)
class IndexTerms:
    """The terms of a linear index, with the name by which its coefficients are shared."""

    terms: TermList
    name: str | None = None


@dataclass(frozen=True)
class ResolvedModel:
    """The trees of a model. One given by its moments has no sides and no instruments.

    ``is_linear`` says that the right side is a list of terms, and ``notes`` are doubts about it.
    ``lists_all`` says that all the instruments were written in one list.
    """

    indexes: list[IndexTerms]
    extras: list[Node]
    residual: Residual
    right: Node | None = None
    instruments: TermList = field(default_factory=TermList)
    is_linear: bool = False
    notes: tuple[str, ...] = ()
    lists_all: bool = False
    left: Node | None = None

    @property
    def variables(self) -> list[Node]:
        """List what must have a value in each row that is used."""
        indexed = [node for index in self.indexes for node in index.terms.variables]
        sides = [side for side in (self.left, self.right) if side is not None]
        return [*sides, *indexed, *self.instruments.variables, *self.extras]


class Indexes:
    """Collects the linear indexes of a model; once ``closed``, it only finds named ones again."""

    def __init__(
        self, scope: Scope, known: Sequence[IndexTerms] = (), closed: bool = False
    ) -> None:
        self.scope, self.found, self.closed = scope, list(known), closed
        self.dot: list[str] = []
        scope.linear = self.of_call

    def of_call(self, syntax: Syntax) -> Node:
        """Resolve ``linear(terms)`` or ``linear(terms, name="b")``."""
        if syntax.value not in ((), ("name",)) or len(syntax.parts) != 2 + len(syntax.value):
            raise FormulaError(
                "linear() takes a list of terms in the data and perhaps a name, as in "
                f"linear(x + w, name='b').{syntax.token.pointer}"
            )
        name = (
            self.scope.constant(syntax.parts[2], "The name of an index") if syntax.value else None
        )
        if syntax.value and not (isinstance(name, str) and name):
            raise FormulaError(
                f"Give the name of an index in quotes, as in name='b'.{syntax.token.pointer}"
            )
        terms = Expander(self.scope, self.dot).expand(syntax.parts[1])
        return self.add(terms, name)

    def add(self, terms: TermList, name: str | None = None) -> Node:
        """Give the node of an index, plus its offsets."""
        number = next((i for i, old in enumerate(self.found) if name and old.name == name), None)
        if number is None:
            if self.closed:
                names = [index.name for index in self.found if index.name]
                raise FormulaError(
                    "After the fit, linear() can only repeat an index that the model named, as in "
                    f"linear(x, name='b'). {checks.suggestion(name or '', names)}"
                )
            number = len(self.found)
            self.found.append(IndexTerms(terms, name))
        elif _spelt(self.found[number].terms) != _spelt(terms):
            raise FormulaError(
                f"Every linear() named {name!r} shares its coefficients, so each must have the "
                "same "
                "terms. Use another name for other terms; for an earlier period write "
                "lag(linear(...))."
            )
        label = f"linear({name or number + 1})"
        node: Node = Index(label, number, self.found[number].terms.factors)
        for offset in terms.offsets:
            node = Apply(f"{label} + {offset.label}", listed("+"), (node, offset))
        return node


def _spelt(terms: TermList) -> tuple[bool, set[tuple[frozenset[str], float]]]:
    return terms.intercept, {(term.key, term.scale) for term in terms.terms}


def _columns_written(scope: Scope, *pieces: Syntax) -> set[str]:
    """Name the columns that some pieces mention, by themselves or as in ``y.abs()``."""
    names = {name_of(p) or p.callee or "" for piece in pieces for p in piece.walk()}
    return {name if name in scope.table else name.partition(".")[0] for name in names}


def _has_dot(syntax: Syntax) -> bool:
    return any(piece.kind == "dot" for piece in syntax.walk())


def _other_columns(scope: Scope, parts: Parts) -> list[str]:
    """List what '.' stands for: the columns that are not on the left, endogenous or excluded."""
    if not _has_dot(parts.right):
        return []
    apart = [piece for piece in (parts.endogenous, parts.excluded) if piece is not None]
    taken = _columns_written(scope, parts.left, *apart, *parts.brackets)
    return [name for name in scope.table.columns if name not in taken]


def _is_arithmetic(right: Syntax, scope: Scope) -> bool:
    return any(
        name_of(p) in scope.parameters or scope.is_special(p, "linear") for p in right.walk()
    )


def data_variables(node: Node, whole_fills: bool = False) -> Iterator[Node]:
    """Visit the columns, lags and indexes of an expression, each as a whole."""

    def is_unit(part: Node) -> bool:
        if isinstance(part, Apply) and whole_fills and not part.moves and part.has_rows:
            tests = part.arguments[0].walk() if part.function.missing == "chooses" else [part]
            return any(
                isinstance(t, Apply) and t.function.missing in ("fills", "detects") for t in tests
            )
        return isinstance(part, Column | Shift | Index)

    return filter(is_unit, node.walk(stop=is_unit))


def _own_instruments(right: Node, indexes: Indexes) -> TermList:
    """List the data that an arithmetic right side uses."""
    used, terms = list(data_variables(right, not indexes.scope.table.legacy)), TermList()
    offsets = {
        node
        for index in indexes.found
        for offset in index.terms.offsets
        for node in data_variables(offset)
    }
    if lagged := [node for node in used if node.moves and not isinstance(node, Index)]:
        raise FormulaError(
            f"With parameters inside {lagged[0].label}, list the instruments after '|'."
        )
    for node in used:
        terms += indexes.found[node.number].terms if isinstance(node, Index) else TermList()
    plain = [
        n for n in used if not n.moves and n not in offsets and not getattr(n, "picked", False)
    ]
    return terms + TermList(tuple(Term((node,)) for node in plain), variables=tuple(plain))


def _declared(scope: Scope, parts: Parts, dot: list[str]) -> tuple[TermList, TermList, list[str]]:
    """Give the regressors, instruments and doubts of a formula that names endogenous terms."""
    if parts.endogenous is not None and parts.excluded is not None:
        pairs = [(parts.endogenous, parts.excluded)]
        regressors, instruments = (
            Expander(scope, dot, instruments=bool(side)).expand(parts.right, piece)
            for side, piece in enumerate(pairs[0])
        )
    else:
        pairs = [(piece.parts[0], piece.parts[1]) for piece in parts.brackets]
        regressors, instruments = (
            Expander(scope, dot, side, bool(side)).expand(parts.right) for side in (0, 1)
        )
    apart = [[Expander(scope, instruments=True).expand(side) for side in pair] for pair in pairs]
    if (
        not all(side.stated is not False for pair in apart for side in pair)
        and Expander(scope, dot, None).expand(parts.right).intercept
    ):
        raise FormulaError(
            "The intercept is exogenous, so remove it among the exogenous terms, as in "
            "'y ~ 0 + w | x | z'. To treat it otherwise, list all instruments after one '|'."
        )
    endogenous = [term for pair in apart for term in pair[0].terms]
    return regressors, instruments, _own_instrument_notes(endogenous, instruments)


def _own_instrument_notes(endogenous: list[Term], instruments: TermList) -> list[str]:
    """Name each endogenous term whose variables all enter one of the instruments."""

    def labels(term: Term) -> set[str]:
        return {identity(node) for factor in term.factors for node in data_variables(factor)}

    made_of, notes = [(term, labels(term)) for term in instruments.terms], []
    for term in endogenous:
        own = labels(term)
        if found := [other.label for other, variables in made_of if own and own <= variables]:
            notes.append(
                f"{term.label!r} is declared endogenous, but also enters the instruments through "
                f"{checks.listing(found)}, so the fit takes that as exogenous. List such terms "
                "only "
                "among the endogenous ones."
            )
    return notes


def _require_used(scope: Scope) -> None:
    if unused := [name for name in scope.parameters if name not in scope.used]:
        raise FormulaError(
            f"params names {checks.listing(unused)}, which the formula never mentions. Remove "
            "it, or correct the spelling."
        )


def resolve_text(text: str, scope: Scope, legacy: bool = False) -> Node:
    """Read and resolve arithmetic in columns, parameters and ``resid``."""
    return scope.resolve(parse(tokenize(text), legacy=legacy))


def resolve_extras(extras: Sequence[str], scope: Scope) -> ResolvedModel:
    """Resolve the extra moments of a model that has no formula."""
    scope.residual = Residual("resid", None)
    nodes = [resolve_text(text, scope, scope.table.legacy) for text in extras]
    return ResolvedModel([], nodes, scope.residual)


def _resolve_equation(parts: Parts, indexes: Indexes, swept: bool) -> ResolvedModel:
    """Resolve one formula, telling lists of terms from arithmetic."""
    scope, notes = indexes.scope, list[str]()
    if clashes := [name for name in scope.parameters if name in scope.table.columns]:
        raise FormulaError(
            f"{checks.listing(clashes)} is both a parameter and a column of the data. Rename one. "
            "To start a coefficient from a value, use fit(start_params=...)."
        )
    left = scope.resolve(parts.left)
    indexes.dot = dot = _other_columns(scope, parts)
    is_linear = not _is_arithmetic(parts.right, scope)
    if not is_linear:
        if parts.declares_endogenous:
            raise FormulaError(
                "A right side with parameters or linear() is arithmetic, so it cannot be split "
                "into exogenous and endogenous parts. List all instruments after one '|'."
            )
        right = scope.resolve(parts.right)
        needs_own = parts.instruments is None or _has_dot(parts.instruments)
        instruments = _own_instruments(right, indexes) if needs_own else TermList()
    else:
        if parts.declares_endogenous:
            regressors, instruments, notes = _declared(scope, parts, dot)
        else:
            regressors = instruments = Expander(scope, dot).expand(parts.right)
        right = indexes.add(regressors)
    if parts.instruments is not None:
        instruments = Expander(scope, instruments, instruments=True).expand(parts.instruments)
    residual = Residual("resid", None if swept else Apply("resid", listed("-"), (left, right)))
    lists_all = parts.instruments is not None
    return ResolvedModel(
        indexes.found, [], residual, right, instruments, is_linear, tuple(notes), lists_all, left
    )


def name_residuals(models: Mapping[str, ResolvedModel]) -> dict[str, Node]:
    """Give the residuals of a system under the names that expressions know them by."""
    residuals = {f"resid_{name}": model.residual for name, model in models.items()}
    return {label: replace(own.tree or own, label=label) for label, own in residuals.items()}


def resolve_equations(
    equations: Mapping[str, Parts], extras: Sequence[str], scope: Scope, swept: Collection[str]
) -> tuple[ResolvedModel, dict[str, ResolvedModel]]:
    """Resolve a model as a whole, with its extra moments, and each of its equations.

    A single formula is the equation with an empty name. An index without a name takes its
    equation's. A residual from which effects will be ``swept`` has no tree, as it is not a row's
    own.
    """
    indexes, models = Indexes(scope), {}
    for name, parts in equations.items():
        models[name] = _resolve_equation(parts, indexes, name in swept)
        unnamed = [i for i, index in enumerate(indexes.found) if name and index.name is None]
        for count, i in enumerate(unnamed, start=1):
            indexes.found[i] = replace(indexes.found[i], name=name + f"{count}" * (count > 1))
    if whole := models.get(""):
        scope.residual = whole.residual
    else:
        whole = ResolvedModel(indexes.found, [], Residual("resid", None))
        scope.residuals = name_residuals(models)
    whole = replace(whole, extras=[resolve_text(t, scope, scope.table.legacy) for t in extras])
    _require_used(scope)
    return whole, {"": whole} if "" in models else models
