"""Lists of terms, turned into design matrices by formulaic."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from gelresid import checks, limits
from gelresid.data import columns
from gelresid.exceptions import DataError, FormulaError, GELError
from gelresid.formula import code
from gelresid.formula.tokens import column_label, restore
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Design:
    """A design matrix, one column of the model a row, and the spec that rebuilds it."""

    matrix: FloatArray
    names: list[str]
    spec: ModelSpec


def _count_terms(node: Any) -> float:
    """Bound the work of expanding a parsed list of terms, without expanding it."""
    total = 0.0
    while isinstance(node, ASTNode) and node.operator.symbol in "+-":
        node, *others = node.args
        total += sum(map(_count_terms, others))
    if not isinstance(node, ASTNode):
        return total + 1
    sizes = [_count_terms(argument) for argument in node.args]
    if node.operator.symbol in ("^", "**"):
        order = getattr(node.args[1], "token", "")
        if not order.isdecimal() or int(order) > limits.MAX_DEGREE:
            return math.inf
        # formulaic visits every ordered tuple of terms, about ten for each one that it keeps.
        return total + max(min(sizes[0], 1e6) ** int(order) / 10, sizes[0])
    if node.operator.symbol == ":":
        return total + math.prod(sizes)
    return total + sum(sizes) + (math.prod(sizes) if node.operator.symbol == "*" else 0)


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Any:
    try:
        too_many = _count_terms(DefaultFormulaParser().get_ast(text)) > limits.MAX_TERMS
        formula = None if too_many else Formula(text)
    except RecursionError:
        formula = None
    except Exception as error:
        reason = restore(str(error).splitlines()[0] if str(error) else type(error).__name__)
        raise FormulaError(
            f"Cannot read the terms {restore(text)[:200]!r}: {reason} Put arithmetic inside I(), "
            "and backticks around names with spaces."
        ) from error
    if formula is None:
        raise FormulaError(
            f"{restore(text)[:60]!r} expands past the limit of {limits.MAX_TERMS:,} terms. "
            "Write out the interactions that you need; for a power use I(x^2)."
        )
    if not hasattr(formula, "__iter__") or hasattr(formula, "_structure"):
        raise FormulaError(f"{restore(text)!r} must be one list of terms, with no '~' or '|'.")
    return formula


class _Materializer(PandasMaterializer):
    """formulaic's materializer, with each factor checked before anything is encoded."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def _init(self) -> None:
        self.evaluator: code.Evaluator = self.params.pop("evaluator")

    @property
    def nrows(self) -> int:
        return self.evaluator.size

    def _lookup(self, name: str) -> tuple[Any, set[Any]]:
        return self._evaluate(name, None, None)

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Any]]:
        values = self.evaluator.evaluate(code.parse(expr))
        return _checked_factor(values, column_label(expr), self.nrows), set()

    def _is_categorical(self, values: Any) -> bool:
        return getattr(values, "dtype", np.dtype(float)).kind == "O"

    def build(self, spec: ModelSpec) -> Any:
        """Evaluate the factors of one list of terms, check their sizes, and encode them."""
        for term in spec.formula:
            for factor in term.factors:
                self._evaluate_factor(factor, spec, set())
        widths = {name: self._width(name, spec) for name in self.factor_cache}
        total = sum(math.prod(widths[f.expr] for f in term.factors) for term in spec.formula)
        if widths and not spec.structure:
            widest = max(widths, key=widths.__getitem__)
            culprit = f"{column_label(widest)!r} ({checks.counted(widths[widest], 'column')})"
            remedy = "Use fewer terms or levels; an identifier belongs in groups=."
            limits.check_design(self.nrows, total, culprit, remedy)
            if widths[widest] >= max(self.nrows, 3):
                raise DataError(f"{culprit} has as many columns as the data have rows. {remedy}")
        return self._build_model_matrix(spec, [])

    def _width(self, name: str, spec: ModelSpec) -> int:
        factor = self.factor_cache[name]
        values = factor.values.__wrapped__
        if factor.metadata.kind.value != "categorical":
            if isinstance(values, dict):
                return len(values)
            return np.shape(values)[1] if np.ndim(values) == 2 else 1
        levels = pd.unique(values)
        if name in spec.encoder_state:
            known = spec.encoder_state[name][1].get("categories", levels)
            if unseen := sorted(set(levels) - set(known), key=str):
                raise DataError(
                    f"{column_label(name)!r} has the level {checks.listing(unseen)}, which the "
                    f"fitted sample did not (it had {checks.listing(known)}). Recode those rows."
                )
        return len(levels)

    def _encode_constant(
        self, value: Any, metadata: Any, encoder_state: Any, spec: Any, drop_rows: Any
    ) -> Any:
        return np.broadcast_to(float(value), self.nrows)

    def _get_columns_for_term(self, factors: Any, spec: Any, scale: float = 1) -> Any:
        # formulaic copies each column twice more, which is most of its time on long data.
        if len(factors) == 1 and scale == 1:
            return factors[0]
        return super()._get_columns_for_term(factors, spec, scale)

    def _combine_columns(self, cols: Any, spec: Any, drop_rows: Any) -> FloatArray:
        matrix = np.empty((len(cols), self.nrows))
        for row, (_, values) in zip(matrix, cols, strict=True):
            row[:] = getattr(values, "__wrapped__", values)
        return matrix.T


def _checked_factor(values: Any, label: str, size: int) -> Any:
    """Check the rows and values of one factor, and bring it to a type formulaic encodes."""
    marked = isinstance(values, FactorValues)
    inner = values.__wrapped__ if marked else values
    parts = list(inner.values()) if isinstance(inner, dict) else [inner]
    if any(np.shape(part)[:1] != (size,) or np.ndim(part) > 2 for part in parts):
        raise FormulaError(
            f"The term {label!r} must have one value for each of the {size:,} rows in use. "
            "Make it a column of the data; to estimate a constant, name it in params."
        )
    if marked and values.__formulaic_metadata__.kind.value == "categorical":
        return values
    if getattr(values, "dtype", None) == np.dtype(float):
        values = values if marked else np.asarray(values)
    elif not marked and np.ndim(values) == 1:
        series = values if isinstance(values, pd.Series) else pd.Series(values)
        if series.dtype.kind in "OSU":
            return _text_factor(series, label)
        values = parts[0] = np.asarray(columns.as_numbers(series, label))
    for part in parts:
        columns.require_finite(np.asarray(part, dtype=float), f"The term {label!r}")
    return values


def _text_factor(values: pd.Series, label: str) -> pd.Series:
    if missing := int(values.isna().sum()):
        raise DataError(f"The term {label!r} is NaN in {checks.counted(missing, 'row')}.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values
    columns.refuse_hidden_numbers(values, label)
    return values.astype(object)


def build_design(terms: str | ModelSpec, evaluator: code.Evaluator) -> Design:
    """Build the design of translated terms, or rebuild one from its spec on other rows."""
    spec = terms
    if isinstance(spec, str):
        spec = ModelSpec(formula=_parse(spec), output="numpy", na_action="ignore")
    try:
        with np.errstate(all="ignore"):
            built = _Materializer({}, evaluator=evaluator).build(spec)
    except Exception as error:
        cause = error if isinstance(error, GELError) else error.__cause__
        if isinstance(cause, GELError):
            raise cause from cause.__cause__
        raise FormulaError(
            f"Cannot build the terms: {restore(str(error))} Check the types of their columns."
        ) from error
    names = [column_label(name) for name in built.model_spec.column_names]
    matrix = built.__wrapped__.T
    if any(len(term.factors) > 1 for term in spec.formula):
        for name, values in zip(names, matrix, strict=True):
            columns.require_finite(values, f"The term {name!r}")
    return Design(matrix, names, built.model_spec)
