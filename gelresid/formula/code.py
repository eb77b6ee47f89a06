"""Evaluation of the pieces of Python code in a formula that involve no parameter."""

import ast
import functools
import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from gelresid import limits
from gelresid.data.columns import as_numbers
from gelresid.exceptions import DataError, FormulaError, GELError, StorageError
from gelresid.formula import functions
from gelresid.formula.tokens import restore
from gelresid.numerics.arrays import FloatArray, IntArray

_SYNTAX = (
    ast.Attribute, ast.BinOp, ast.Call, ast.Compare, ast.Constant, ast.Dict, ast.List, ast.Name,
    ast.Slice, ast.Subscript, ast.Tuple, ast.UnaryOp, ast.keyword,
    ast.cmpop, ast.expr_context, ast.operator, ast.unaryop,
)  # fmt: skip
_NOT_ELEMENTWISE = (ast.Not, ast.In, ast.NotIn, ast.Is, ast.IsNot, ast.LShift, ast.RShift)
_SAFE_METHODS = frozenset(
    {"abs", "astype", "between", "clip", "isin", "max", "mean", "median", "min", "quantile"}
    | {"rank", "round", "std", "sum", "var"}
)


def describe(node: ast.AST) -> str:
    """Write a piece of code with the user's own names."""
    return restore(ast.unparse(node))


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> ast.expr:
    """Parse translated arithmetic, refusing Python that has no meaning row by row."""
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(
            f"Cannot read {restore(text)[:200]!r} as arithmetic. Check its operators and commas, "
            "and put backticks around names with spaces."
        ) from error
    layer: list[ast.AST] = [tree]
    for _ in range(limits.MAX_OPERATIONS):
        for node in layer:
            if not isinstance(node, _SYNTAX) or isinstance(node, _NOT_ELEMENTWISE):
                raise FormulaError(
                    f"{restore(text)!r} uses Python that does not work row by row "
                    f"({type(node).__name__}). Use &, | and ~ on bracketed conditions, or ifelse()."
                )
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
        if not layer:
            return tree
    raise FormulaError(
        f"The arithmetic is nested past the limit of {limits.MAX_OPERATIONS} operations. Put a "
        "long sum in linear(), or compute it beforehand."
    )


def _power(base: Any, exponent: Any) -> Any:
    # Python's integers would grow without limit on 9^9^9^9.
    base, exponent = (np.float64(v) if isinstance(v, int | float) else v for v in (base, exponent))
    return base**exponent


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def with_base(node: ast.Call, function: Any) -> ast.expr:
    """Rewrite R's ``log(x, base)``; NumPy would take a second argument as its output."""
    named = dict(zip(("x", "base"), node.args, strict=False)) | {
        str(k.arg): k.value for k in node.keywords
    }
    if (
        function is np.log
        and set(named) == {"x", "base"}
        and len(node.args) + len(node.keywords) == 2
    ):
        arguments = named["x"], named["base"]
        top, bottom = (ast.Call(node.func, [argument], []) for argument in arguments)
        return ast.BinOp(top, ast.Div(), bottom)
    if isinstance(function, np.ufunc) and (len(node.args) != function.nin or node.keywords):
        raise FormulaError(f"In {describe(node)}, give just {function.nin} unnamed argument(s).")
    return node


def agree(one: FloatArray, other: FloatArray) -> bool:
    """Tell whether two evaluations gave the same values, to rounding."""
    if one.shape != other.shape or one.dtype.kind != "f":
        return np.array_equal(one, other)
    return not (np.abs(one - other) > 1e-9 * np.abs(one).max(initial=0)).any()


@dataclass
class Evaluator:
    """Evaluates code on a set of rows.

    ``learnt`` holds what the fitting sample determined: the state of transforms such as ``poly``,
    and summaries such as ``mean(x)``. Passing it on evaluates new rows on the same footing.
    It is learnt with each row repeated ``copies`` times. ``summaries`` counts the uses of those.
    """

    namespace: dict[str, Any]
    size: int
    trusted: bool = True
    learnt: dict[str, Any] = field(default_factory=dict)
    copies: FloatArray | None = None
    summaries: int = 0

    def callee(self, node: ast.Call) -> Any:
        """Give the function that a call names, or None for a method."""
        return self.namespace.get(node.func.id) if isinstance(node.func, ast.Name) else None

    def evaluate(self, node: ast.expr) -> Any:
        """Evaluate a parsed expression."""
        if isinstance(node, ast.Name) and node.id in self.namespace:
            return self.namespace[node.id]
        if self.copies is None or not self._learns(node):
            return self._run(node)
        if self.copies.sum() > limits.MAX_REPEATED_ROWS:
            raise DataError(
                f"{describe(node)} must see all {self.copies.sum():,.0f} repeated rows, past "
                f"the limit of {limits.MAX_REPEATED_ROWS:,}. Use poly(..., raw=True), or compute "
                "the column beforehand."
            )
        positions = np.repeat(np.arange(self.size), self.copies.astype(np.int64))
        repeated, own = self.on_rows(positions)._run(node), self._run(node)
        if np.ndim(own) == 1 and not agree(np.asarray(own)[positions], np.asarray(repeated)):
            raise DataError(
                f"{describe(node)} depends on the other rows, so frequency weights would change "
                "it. Compute it beforehand, as a column of the data."
            )
        return own

    def _run(self, node: ast.expr) -> Any:
        helpers = {"_number": as_numbers, "_power": _power, "_summary": self._summary}
        try:
            code = ast.unparse(self._guard(node))
            with np.errstate(all="ignore"):
                return stateful_eval(code, self.namespace | helpers, None, self.learnt, None)
        except StorageError:
            raise
        except GELError as error:
            raise type(error)(f"In {describe(node)}: {error}") from None
        except Exception as error:
            cause = restore(f"{type(error).__name__}: {error}")
            raise FormulaError(
                f"Evaluating {describe(node)} failed with {cause}. Check its arguments, and that "
                "its columns hold numbers."
            ) from error

    def _learns(self, node: ast.expr) -> bool:
        """Tell whether code calls a function whose result may draw on other rows."""
        calls = [part for part in ast.walk(node) if isinstance(part, ast.Call)]
        raw = ast.unparse(node).count("raw=True")
        return sum(not functions.is_row_wise(self.callee(call)) for call in calls) > raw

    def on_rows(self, positions: IntArray) -> "Evaluator":
        """Give an evaluator on some of the rows, which shares what is learnt with this one."""
        namespace = dict(self.namespace)
        for name, values in self.namespace.items():
            if isinstance(values, pd.Series):
                namespace[name] = values.iloc[positions].reset_index(drop=True)
            elif isinstance(values, np.ndarray) and values.shape[:1] == (self.size,):
                namespace[name] = values[positions]
        return Evaluator(namespace, len(positions), self.trusted, self.learnt)

    def _summary(self, key: int, value: Any) -> Any:
        if not np.isscalar(value):
            return value
        self.summaries += 1
        return self.learnt.setdefault(str(key), value)

    def _guard(self, node: Any) -> Any:
        """Copy a tree so that arithmetic is in doubles, and only permitted code is reached."""
        if isinstance(node, list):
            return [self._guard(item) for item in node]
        if not isinstance(node, ast.AST):
            return node
        self._permit(node)
        if isinstance(node, ast.Call):
            return self._guard_call(node)
        if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.BitAnd | ast.BitOr):
            left, right = self._number(node.left), self._number(node.right)
            if isinstance(node.op, ast.Pow):
                return _call("_power", left, right)
            return ast.BinOp(left, node.op, right)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return ast.UnaryOp(node.op, self._number(node.operand))
        if isinstance(node, ast.Compare) and any(map(_is_numeral, [node.left, *node.comparators])):
            return self._guard_comparison(node)
        return type(node)(**{name: self._guard(value) for name, value in ast.iter_fields(node)})

    def _number(self, node: ast.expr) -> ast.expr:
        return node if _is_numeral(node) else _call("_number", self._guard(node))

    def _guard_comparison(self, node: ast.Compare) -> ast.expr:
        """Refuse to compare text with a number, which would be false in every row."""

        def side(part: ast.expr) -> ast.expr:
            values = self.namespace.get(part.id) if isinstance(part, ast.Name) else None
            is_text = getattr(values, "dtype", None) == np.dtype(object)
            return self._number(part) if is_text else self._guard(part)

        return ast.Compare(side(node.left), node.ops, [side(part) for part in node.comparators])

    def _guard_call(self, node: ast.Call) -> ast.expr:
        function = self.callee(node)
        if (rewritten := with_base(node, function)) is not node:
            return self._guard(rewritten)
        if isinstance(function, np.ufunc):
            return ast.Call(node.func, [self._number(part) for part in node.args], [])
        call = ast.Call(self._guard(node.func), self._guard(node.args), self._guard(node.keywords))
        if hasattr(function, "__is_stateful_transform__") or function is functions.factor:
            return call
        if not any(
            isinstance(self.namespace.get(getattr(n, "id", "")), pd.Series) for n in ast.walk(node)
        ):
            return call
        key = int(hashlib.sha256(ast.dump(node).encode()).hexdigest()[:15], 16)
        return _call("_summary", ast.Constant(key), call)

    def _permit(self, node: ast.AST) -> None:
        if isinstance(node, ast.Name) and node.id not in self.namespace:
            raise FormulaError(f"{restore(node.id)!r} cannot be used here; use a column.")
        if isinstance(node, ast.Attribute) and not self.trusted and node.attr not in _SAFE_METHODS:
            raise StorageError(
                f"The saved formula uses .{node.attr}, which is not part of the formula language. "
                "If you trust the file's author, load it with trust=True."
            )


def _is_numeral(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float)
