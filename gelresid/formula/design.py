"""Design matrices from lists of terms.

formulaic decides which factors get every level and which their contrasts, and gives those
contrasts. The columns are then multiplied out here, straight into one array.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from gelresid import checks, limits
from gelresid.data import columns
from gelresid.data.column_types import kind_of
from gelresid.exceptions import DataError, FormulaError
from gelresid.expressions import factors
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Apply, Column, Node
from gelresid.expressions.values import Basis, Factor, has_length
from gelresid.formula.contrasts import settled
from gelresid.formula.terms import Term, TermList
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.linalg import RANK_TOLERANCE

_FEWER = "Use fewer terms or levels; an identifier belongs in groups=."
# The variables of a term's columns, each with whether it loses a column to terms before it.
Scoped = tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class Coding:
    """The columns of one variable: for a factor, ``matrix`` has their value at each level."""

    node: Node
    names: tuple[str, ...]
    matrix: FloatArray | None = None

    def columns(self, value: Factor | Basis) -> list[FloatArray]:
        """Give the columns on the rows of a value."""
        if isinstance(value, Factor):
            assert self.matrix is not None
            return [column.take(value.codes) for column in self.matrix.T]
        return list(value.columns.values())[len(value.columns) - len(self.names) :]


@dataclass(frozen=True)
class Layout:
    """What a design is made of, which serves to build it on other rows.

    Each of ``blocks`` is a term with the codings whose products are some of its columns.
    ``levels`` has those of each factor, or None for numbers.
    """

    blocks: tuple[tuple[Term, tuple[Coding, ...]], ...]
    levels: dict[Node, list[Any] | None]

    @property
    def names(self) -> list[str]:
        """Name the columns; the first variable of a term changes fastest."""
        return [
            ":".join(reversed(parts)) if codings else "Intercept"
            for _, codings in self.blocks
            for parts in itertools.product(*(coding.names for coding in reversed(codings)))
        ]

    @functools.cached_property
    def terms(self) -> list[Term]:
        """Give the term of each column."""
        return [term for term, codings in self.blocks for _ in range(_width(codings))]

    @property
    def factors(self) -> list[Node]:
        """List the variables that are factors."""
        return [node for node, levels in self.levels.items() if levels is not None]

    def matrix(self, evaluator: Evaluator) -> FloatArray:
        """Build the design on other rows, one column of the model a row."""
        values = {node: _variable(node, evaluator) for node in self.levels}
        for node, levels in self.levels.items():
            value = values[node]
            if levels is not None:
                labels = (
                    value
                    if isinstance(value, Factor)
                    else factors.as_factor(*value.columns.values())
                )
                values[node] = factors.as_fitted(labels, levels, repr(node.label))
            elif isinstance(value, Factor):
                raise DataError(f"Numbers are needed, but the term {node.label!r} has labels.")
        return self.filled(values, evaluator.size)

    @np.errstate(all="ignore")
    def filled(self, values: dict[Node, Factor | Basis], size: int) -> FloatArray:
        """Multiply out the values of the variables."""
        matrix = np.empty((sum(_width(codings) for _, codings in self.blocks), size))
        rows = iter(matrix)
        for term, codings in self.blocks:
            parts = [coding.columns(values[coding.node]) for coding in reversed(codings)]
            for product in itertools.product(*parts):
                row = next(rows)
                row[:] = product[0] if product else 1.0
                if len(product) > 1 or term.scale != 1:
                    row *= math.prod(product[1:], start=term.scale)
                    columns.require_finite(row, f"The term {term.label!r}")
        return matrix


@dataclass(frozen=True)
class Design:
    """A design matrix, one column of the model a row, and the layout that rebuilds it."""

    matrix: FloatArray
    names: list[str]
    layout: Layout
    #: The share of a column's length that must be its own, for it to count as independent.
    tolerance: float = RANK_TOLERANCE


def _width(codings: tuple[Coding, ...]) -> int:
    return math.prod(len(coding.names) for coding in codings)


def _as_basis(value: Any, label: str) -> Basis:
    numbers = columns.as_numbers(value, label)
    return Basis({None: numbers} if numbers.ndim == 1 else dict(enumerate(numbers.T)))


def _remedy(node: Node) -> str:
    shifts = (".shift", ".diff", ".pct_change")
    if any(isinstance(part, Apply) and part.function.name in shifts for part in node.walk()):
        return "Write lag() or diff(), which drop the rows that have no earlier one."
    return ""


def _variable(node: Node, evaluator: Evaluator) -> Factor | Basis:
    """Evaluate one variable of a term, and check its rows and values."""
    value, label = evaluator.evaluate(node), node.label
    if (
        isinstance(value, pd.api.extensions.ExtensionArray | pd.Index | list)
        and np.ndim(value) == 1
    ):
        value = pd.Series(value)
    if not has_length(value, evaluator.size) or getattr(value, "ndim", 1) > 2:
        raise FormulaError(
            f"The term {label!r} must have one value for each of the {evaluator.size:,} rows in "
            "use. Make it a column of the data; to estimate a constant, name it in params."
        )
    if getattr(value, "ndim", 2) == 1 and value.dtype.kind in "OSU":
        kind = kind_of(value := columns.plain(pd.Series(value), label))
        if kind == "text" and not evaluator.is_new:
            columns.refuse_hidden_numbers(value.dropna(), label)
        value = factors.as_factor(value) if kind in ("text", "categorical", "date") else value
    if isinstance(value, Factor):
        if absent := int((value.codes < 0).sum()):
            raise DataError(
                f"The term {label!r} is NaN in {checks.counted(absent, 'row')}. Give those rows a "
                "label."
            )
        return value
    basis = value if isinstance(value, Basis) else _as_basis(value, label)
    # A column by itself is checked as it is read.
    for part in () if isinstance(node, Column) else basis.columns.values():
        columns.require_finite(part, f"The term {label!r}", _remedy(node))
    return basis


def _contrasts(factor: Factor) -> Contrasts:
    given = factor.contrasts
    if given is None or isinstance(given, Contrasts):
        return given or TreatmentContrasts()
    if isinstance(given, Basis):
        return CustomContrasts(dict(given.columns))
    return (
        given()
        if isinstance(given, type) and issubclass(given, Contrasts)
        else CustomContrasts(given)
    )


def _coding(node: Node, value: Factor | Basis, reduced: bool) -> Coding:
    if isinstance(value, Basis):
        suffixes = list(value.columns)[reduced:]
        return Coding(
            node, tuple(node.label if s is None else f"{node.label}[{s}]" for s in suffixes)
        )
    if reduced and len(value.levels) == 1:
        return Coding(node, (), np.zeros((1, 0)))
    try:
        contrasts = _contrasts(value)
        matrix = contrasts.get_coding_matrix(value.levels, reduced_rank=reduced)
        form = contrasts.get_factor_format(value.levels, reduced_rank=reduced)
        fields = contrasts.get_coding_column_names(value.levels, reduced_rank=reduced)
        names = tuple(form.format(name=node.label, field=field) for field in fields)
        coding = Coding(node, names, np.asarray(matrix, dtype=float))
    except Exception as error:
        raise FormulaError(
            f"The contrasts of {node.label} do not suit its levels, {checks.listing(value.levels)} "
            f"({error}). Give contrasts such as contr.sum or Treatment('level')."
        ) from error
    columns.require_finite(coding.matrix, f"A contrast of {node.label}", "Give finite contrasts.")
    return coding


@functools.lru_cache(maxsize=256)
def _scoped(
    terms: tuple[tuple[int, ...], ...], spans: tuple[bool, ...]
) -> tuple[tuple[Scoped, ...], ...]:
    """Learn from formulaic, on stand-ins of two rows, how each term avoids repeating others."""
    if not any(spans):
        return tuple((tuple((number, False) for number in term),) for term in terms)
    stand_ins = {
        f"v{i}": pd.Categorical([0, 1]) if span else [0.0, 1.0] for i, span in enumerate(spans)
    }
    # A number common to all terms stands in for the intercept, whose "1" formulaic would compile.
    formula = formulaic.Formula([":".join(["one", *(f"v{i}" for i in term)]) for term in terms])
    frame = pd.DataFrame(stand_ins | {"one": [1.0, 1.0]})
    structure = formula.get_model_matrix(frame, context={}, output="numpy").model_spec.structure

    def variables(part: Any) -> Scoped:
        own = (factor for factor in part.factors if factor.factor.expr != "one")
        return tuple((int(factor.factor.expr[1:]), factor.reduced) for factor in own)

    return tuple(tuple(map(variables, entry.scoped_terms)) for entry in structure)


def _check_size(terms: list[Term], values: dict[Node, Factor | Basis], size: int) -> None:
    widths = {n: len(v.levels if isinstance(v, Factor) else v.columns) for n, v in values.items()}
    if not widths:
        return
    widest = max(widths, key=widths.__getitem__)
    culprit = f"{widest.label!r} ({checks.counted(widths[widest], 'column')})"
    total = sum(math.prod(widths[node] for node in term.factors) for term in terms)
    limits.check_design(size, total, culprit, _FEWER)
    if widths[widest] >= max(size, 3):
        raise DataError(f"{culprit} has as many columns as the data have rows. {_FEWER}")
    for term in terms:
        if sum(values[node].spans_intercept for node in term.factors) > limits.MAX_ORDER_OF_FACTORS:
            raise FormulaError(
                f"A term crosses more than the limit of {limits.MAX_ORDER_OF_FACTORS} factors. "
                f"{_FEWER}"
            )


def _of_columns(listed: TermList, evaluator: Evaluator) -> Design | None:
    """Build a design quickly if each of its terms is just a column of finite doubles."""
    nodes = [term.factors[0] for term in listed.terms if len(term.factors) == 1 and term.scale == 1]
    if not 0 < len(nodes) == len(listed.terms) or not all(map(evaluator.is_doubles, nodes)):
        return None
    first = int(listed.intercept)
    limits.check_design(
        evaluator.size, first + len(nodes), f"{nodes[0].label!r} (1 column)", _FEWER
    )
    matrix = np.empty((first + len(nodes), evaluator.size))
    matrix[:first] = 1.0
    for row, node in enumerate(nodes, first):
        matrix[row] = evaluator.value(node)
    blocks = [(term, (Coding(n, (n.label,)),)) for term, n in zip(listed.terms, nodes, strict=True)]
    layout = Layout(((Term(()), ()),) * first + tuple(blocks), dict.fromkeys(nodes))
    return Design(matrix, ["Intercept"] * first + [node.label for node in nodes], layout)


def build_design(listed: TermList, evaluator: Evaluator) -> Design:
    """Build the design of a list of terms on the rows in use."""
    if (design := _of_columns(listed, evaluator)) is not None:
        return design
    terms = [Term(())] * listed.intercept + list(listed.terms)
    values: dict[Node, Factor | Basis] = {}
    for node in listed.factors:
        value = settled(_variable(node, evaluator), node, evaluator)
        if isinstance(value, Factor) and not (value.declared and evaluator.table.legacy):
            value = factors.without_unused(value)
        values[node] = value
    _check_size(terms, values, evaluator.size)
    nodes = list(values)
    numbers = {node: number for number, node in enumerate(nodes)}
    products = tuple(tuple(numbers[node] for node in term.factors) for term in terms)
    structure = _scoped(products, tuple(value.spans_intercept for value in values.values()))
    coding = functools.cache(lambda i, reduced: _coding(nodes[i], values[nodes[i]], reduced))
    blocks = tuple(
        (term, tuple(coding(*variable) for variable in part))
        for term, parts in zip(terms, structure, strict=True)
        for part in parts
    )
    levels = {n: value.levels if isinstance(value, Factor) else None for n, value in values.items()}
    layout = Layout(blocks, levels)
    return Design(layout.filled(values, evaluator.size), layout.names, layout)
