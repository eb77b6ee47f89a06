"""The tree of an expression once its names are resolved. Nodes are equal only to themselves."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gelresid.expressions.function import Function


@dataclass(frozen=True, eq=False)
class Node:
    """A part of an expression; ``label`` is what results and messages call it.

    ``moves`` says whether it depends on parameters, and ``has_rows`` whether on data.
    """

    label: str
    moves: bool = field(init=False, default=False)
    has_rows: bool = field(init=False, default=False)

    def __post_init__(self) -> None:
        estimated = isinstance(self, Parameter | Index | Residual)
        by_row = isinstance(self, Column | Index | Residual)
        object.__setattr__(self, "moves", estimated or any(c.moves for c in self.children))
        object.__setattr__(self, "has_rows", by_row or any(c.has_rows for c in self.children))

    @property
    def children(self) -> Sequence["Node"]:
        """List the nodes that this one is made from."""
        return ()

    def walk(self, stop: Callable[["Node"], bool] = lambda node: False) -> Iterator["Node"]:
        """Visit each node once from left to right, but nothing under those that ``stop``."""
        stack, seen = [self], set()
        while stack:
            if (node := stack.pop()) not in seen:
                seen.add(node)
                yield node
                stack += [] if stop(node) else reversed(node.children)


@dataclass(frozen=True, eq=False)
class Constant(Node):
    """A literal, or a variable of the user's that does not have a value for each row."""

    value: Any


@dataclass(frozen=True, eq=False)
class Column(Node):
    """A column of the data, named by its label, or a variable of the user's with its ``values``.

    ``picked`` marks values that were taken out of a container, as in ``other["z"]``.
    """

    values: Any = None
    picked: bool = False


@dataclass(frozen=True, eq=False)
class Parameter(Node):
    """A parameter, named by its label."""


@dataclass(frozen=True, eq=False)
class Index(Node):
    """One of the model's linear indexes, by ``number``, with the ``variables`` of its terms."""

    number: int
    variables: tuple[Node, ...]

    @property
    def children(self) -> Sequence[Node]:
        return self.variables


@dataclass(frozen=True, eq=False)
class Residual(Node):
    """The model's residual, with its ``tree`` unless it comes from a function of the user's."""

    tree: Node | None

    @property
    def children(self) -> Sequence[Node]:
        return () if self.tree is None else (self.tree,)


@dataclass(frozen=True, eq=False)
class Shift(Node):
    """An expression so many periods earlier, or with ``difference`` its change since then."""

    operand: Node
    periods: int
    difference: bool = False

    @property
    def children(self) -> Sequence[Node]:
        return (self.operand,)


@dataclass(frozen=True, eq=False)
class Apply(Node):
    """A function or an operator on arguments, the last of which are named by ``keywords``."""

    function: "Function"
    arguments: tuple[Node, ...]
    keywords: tuple[str, ...] = ()

    @property
    def children(self) -> Sequence[Node]:
        return self.arguments


def identity(node: Node) -> str:
    """Give a key that all spellings of a variable share, as ``lag(x)`` and ``lag(x, 1)`` do."""
    if not isinstance(node, Shift):
        return repr(node.label)
    inner = identity(node.operand)
    return f"{inner}{node.periods:+}{node.difference}" if node.periods or node.difference else inner


def lagged(node: Node, periods: int) -> Node:
    """Give a node so many periods earlier."""
    name = f"{'lag' if periods > 0 else 'lead'}({node.label}"
    return (
        Shift(name + f", {abs(periods)}" * (abs(periods) > 1) + ")", node, periods)
        if periods
        else node
    )


def call(function: Callable[..., Any], values: Sequence[Any], keywords: Sequence[str]) -> Any:
    """Call a function, passing the last values by name."""
    unnamed = len(values) - len(keywords)
    return function(*values[:unnamed], **dict(zip(keywords, values[unnamed:], strict=True)))
