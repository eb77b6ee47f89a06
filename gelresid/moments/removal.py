"""The step that takes fixed effects out of an equation: differencing, absorbing, or both."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gelresid import checks
from gelresid.data.absorbing import Absorber
from gelresid.data.differences import Differences
from gelresid.data.sampling import Sampling
from gelresid.exceptions import DataError, IdentificationError
from gelresid.expressions import jets, table
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.expression import Exact, Expression, Input
from gelresid.expressions.linear_maps import GONE, LinearMap, mapped, remainder
from gelresid.expressions.nodes import Apply, Constant, Index, Node, Shift
from gelresid.formula.design import Design, build_design
from gelresid.formula.equation import Equation
from gelresid.formula.indexes import LinearIndex, orthonormalise
from gelresid.formula.resolved import IndexTerms, ResolvedModel
from gelresid.formula.terms import TermList
from gelresid.moments.effects import Effects

_OPERATORS = {"+": (1, 1), "-": (1, -1), "-x": (-1,)}


def _has_index(node: Node) -> bool:
    return any(isinstance(part, Index) for part in node.walk(lambda part: not part.moves))


def summands(node: Node, sign: int = 1) -> Iterator[tuple[int, Node]]:
    """Cut a sum into its terms, each with its sign, as far as that sets linear indexes apart."""
    if isinstance(node, Apply) and node.function.name in _OPERATORS and _has_index(node):
        for own, argument in zip(_OPERATORS[node.function.name], node.arguments, strict=True):
            yield from summands(argument, sign * own)
    else:
        yield sign, node


def residual_summands(model: ResolvedModel) -> list[tuple[int, Node]]:
    """Cut the left side less the right into its terms."""
    assert model.left is not None
    assert model.right is not None
    return [*summands(model.left), *summands(model.right, -1)]


def _reduced(design: Design, operator: LinearMap, size: int) -> tuple[Design, list[str]]:
    """Map a design's columns in their own memory, and name those of which nothing is left."""
    gone = []
    for name, column in zip(design.names, design.matrix, strict=True):
        column[:size] = remainder(operator, column)
        gone += [] if column[:size].any() else [name]
    matrix = np.ascontiguousarray(design.matrix[:, :size])
    return replace(design, matrix=matrix, tolerance=10 * GONE), gone


@dataclass(frozen=True, eq=False)
class Removal:
    """What is done to every variable of an equation: ``differences``, and then absorbing.

    ``evaluator`` is on the rows in use, which after differencing are the later of each pair. By
    name, and as they were before absorbing, ``spreads`` records the columns' standard deviations,
    and ``treated`` how many clusters each regressor sets apart.
    """

    evaluator: Evaluator
    sampling: Sampling
    differences: Differences | None = None
    effects: Effects | None = None
    spreads: dict[str, float] = field(default_factory=dict)
    treated: dict[str, int] = field(default_factory=dict)

    @property
    def is_active(self) -> bool:
        """Tell whether anything is removed, which the constant then always is."""
        return self.differences is not None or self.effects is not None

    @cached_property
    def absorber(self) -> Absorber | None:
        """Give the projection away from the absorbed effects."""
        if self.effects is None:
            return None
        return Absorber(dict(self.effects.factors), self.sampling.row_weights)

    @cached_property
    def levels(self) -> Evaluator:
        """Give an evaluator on all the rows that the differences, if any, draw on."""
        if self.differences is None:
            return self.evaluator
        return self.evaluator.at(self.differences.rows, notes=self.evaluator.notes)

    @property
    def cause(self) -> str:
        """Begin a sentence that says what the absorbed effects have done."""
        assert self.effects is not None
        return f"The effects of {' and '.join(self.effects.factors)} absorb"

    def differenced(self, terms: TermList) -> tuple[Design, list[str]]:
        """Build a design, take any differences, and name the columns that these remove.

        If the constant will be removed it is left out, and factors are coded as beside it.
        """
        if not self.is_active:
            return build_design(terms, self.evaluator), []
        design = build_design(replace(terms, stated=True), self.levels)
        layout = replace(design.layout, blocks=design.layout.blocks[1:])
        design = Design(design.matrix[1:], design.names[1:], layout)
        if self.differences is None:
            return design, []
        return _reduced(design, self.differences, self.evaluator.size)

    def absorbed(self, design: Design) -> tuple[Design, list[str]]:
        """Remove any effects from a design, and name the columns that they absorb."""
        if self.effects is None or self.absorber is None:
            return design, []
        if (spare := self.sampling.nobs - self.effects.rank) <= len(design.names):
            raise DataError(
                f"The effects leave {checks.counted(spare, 'degree')} of freedom for "
                f"{checks.counted(len(design.names), 'column')}. Absorb fewer factors."
            )
        self.spreads.update(zip(design.names, map(np.std, design.matrix), strict=True))
        return _reduced(design, self.absorber, self.evaluator.size)

    def swept_index(self, written: IndexTerms) -> LinearIndex:
        """Build an index that is added to the rest of the residual, with the effects removed."""
        design, gone = self.differenced(written.terms)
        require_kept(gone, "Differencing removes")
        if self.effects is not None and self.sampling.clustered:
            counts = map(self.sampling.sets_apart, design.matrix)
            self.treated.update(zip(design.names, counts, strict=True))
        design, gone = self.absorbed(design)
        if gone:
            require_kept(gone, self.cause)
        return replace(orthonormalise(design, self.sampling.row_weights, written.name), swept=True)

    def whole_index(self, written: IndexTerms) -> LinearIndex:
        """Build an index as it is written."""
        design = build_design(written.terms, self.levels)
        if self.differences is None:
            return orthonormalise(design, self.sampling.row_weights, written.name)
        index = orthonormalise(design, None, written.name)
        return replace(index, loadings=index.loadings[:, self.differences.later], pooled=None)

    def change(self, equation: Equation, node: Node) -> Expression:
        """Compile an expression, or under differencing its change."""
        if self.differences is not None and node.has_rows:
            node = Shift(f"diff({node.label})", node, 1, True)
        elif self.differences is not None:
            node = Apply("0", table.listed("-"), (node, node))
        return equation.compile(node)

    def applied(self, equation: Equation, terms: list[tuple[int, Node]]) -> Expression:
        """Compile a sum of signed terms, with the effects removed."""
        expression = self.change(equation, unswept_part(equation, terms))
        if self.absorber is not None:
            expression = mapped(expression, self.absorber)
        root = expression.root
        for sign, node in terms:
            if isinstance(node, Index) and equation.indexes[node.number].swept:
                root = Exact(jets.add if sign > 0 else jets.subtract, (root, Input(node.number)))
        return replace(expression, root=root)


def unswept_part(equation: Equation, terms: list[tuple[int, Node]]) -> Node:
    """Add up the terms but for the indexes whose columns have lost their effects already."""
    rest = [
        (s, n) for s, n in terms if not isinstance(n, Index) or not equation.indexes[n.number].swept
    ]
    total = rest.pop(0)[1] if rest and rest[0][0] > 0 else Constant("0", 0.0)
    for sign, node in rest:
        name = "+" if sign > 0 else "-"
        total = Apply(f"{total.label} {name} {node.label}", table.listed(name), (total, node))
    return total


def require_kept(gone: list[str], cause: str) -> None:
    """Refuse regressors that were removed with the effects."""
    if gone:
        raise IdentificationError(
            f"{cause} {checks.listing(gone)}, which leaves no variation to estimate a coefficient "
            "from. Remove it from the formula, or interact it with something that varies."
        )


def sweepable(
    models: Mapping[str, ResolvedModel], removals: Mapping[str, Removal]
) -> dict[int, str]:
    """Find the indexes that can lose their effects once and for all, each with an equation of its.

    Such an index is only ever added to the rest of a residual, and always under one removal.
    """
    uses: dict[int, dict[Removal | None, str]] = {}
    for name, model in models.items():
        for _, term in residual_summands(model):
            removal = removals[name] if removals[name].is_active else None
            for node in term.walk(lambda part: not part.moves):
                if isinstance(node, Index):
                    uses.setdefault(node.number, {})[removal if node is term else None] = name
    alone = ((number, *own.popitem()) for number, own in uses.items() if len(own) == 1)
    return {number: name for number, removal, name in alone if removal is not None}
