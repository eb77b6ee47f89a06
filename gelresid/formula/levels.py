"""The set on which a function of the parameters takes a value, in its simplest form.

Monotone functions are peeled off and denominators are cleared. So ``log(a/b) = 0`` becomes the
linear ``a - b = 0``, and no equation that the solver sees has a pole in its arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy import special

from gelresid.expressions import jets, rules
from gelresid.expressions.expression import Differentiable, Exact, Fixed
from gelresid.expressions.nodes import Apply, Node
from gelresid.formula.coefficients import Coefficients
from gelresid.formula.quantities import Quantity, compile_quantity, constant_value

# Clearing nested fractions repeats their parts, so past this many operations it is given up.
_MOST_OPERATIONS = 2000
_HIGHEST_POWER = 16


@dataclass(frozen=True)
class Monotone:
    """A strictly monotone function on a domain, and its inverse."""

    forward: Callable[[float], float]
    inverse: Callable[[float], float]
    domain: tuple[float, float] = (-np.inf, np.inf)


def _line(slope: float, shift: float, x: float) -> float:
    return slope * x + shift


def _line_back(slope: float, shift: float, y: float) -> float:
    return (y - shift) / slope


def _raised(power: float, x: float) -> float:
    return np.power(x, power) if x >= 0 else np.nan


_POSITIVE, _UNIT = (0.0, np.inf), (0.0, 1.0)
_MONOTONE = {
    name: function
    for names, function in {
        "exp": Monotone(np.exp, np.log),
        "expm1": Monotone(np.expm1, np.log1p),
        "log": Monotone(np.log, np.exp, _POSITIVE),
        "log1p": Monotone(np.log1p, np.expm1, (-1.0, np.inf)),
        "log2": Monotone(np.log2, np.exp2, _POSITIVE),
        "log10": Monotone(np.log10, special.exp10, _POSITIVE),
        "sqrt": Monotone(np.sqrt, partial(_raised, 2.0), _POSITIVE),
        "plogis expit": Monotone(special.expit, special.logit),
        "qlogis logit": Monotone(special.logit, special.expit, _UNIT),
        "pnorm": Monotone(special.ndtr, special.ndtri),
        "qnorm": Monotone(special.ndtri, special.ndtr, _UNIT),
        "sinh": Monotone(np.sinh, np.arcsinh),
        "asinh arcsinh": Monotone(np.arcsinh, np.sinh),
        "tanh": Monotone(np.tanh, np.arctanh),
        "atanh arctanh": Monotone(np.arctanh, np.tanh, (-1.0, 1.0)),
    }.items()
    for name in names.split()
}


def _outermost(node: Apply, reader: Coefficients) -> Monotone | None:
    """Describe an operation on one moving argument, if it is monotone in it."""
    name, arguments = node.function.name.removeprefix("np."), node.arguments
    if len(arguments) == 1:
        if name in _MONOTONE:
            return _MONOTONE[name]
        line = {"-x": (-1.0, 0.0), "+x": (1.0, 0.0), "I": (1.0, 0.0)}.get(name)
    else:
        first = arguments[0].moves
        other = np.float64(constant_value(arguments[first], reader))
        if name == "**" and first and np.isfinite(other) and other % 1:
            return Monotone(partial(_raised, other), partial(_raised, 1 / other), _POSITIVE)
        line = {
            "+": (1.0, other),
            "-": (1.0, -other) if first else (-1.0, other),
            "*": (other, 0.0),
            "/": (1 / other, 0.0) if first else None,
        }.get(name)
    if line is None or not line[0] or not np.isfinite(line).all():
        return None
    return Monotone(partial(_line, *line), partial(_line_back, *line))


@dataclass(frozen=True)
class _Factor:
    root: Differentiable
    power: int
    operations: int


@dataclass(frozen=True)
class _Product:
    """A number times whole powers of factors, which are told apart by their labels."""

    number: float
    factors: dict[str, _Factor]

    def times(self, other: "_Product", power: int = 1) -> "_Product":
        """Multiply by a power of another product."""
        factors = dict(self.factors)
        for label, factor in other.factors.items():
            total = factor.power * power + (factors[label].power if label in factors else 0)
            factors[label] = _Factor(factor.root, total, factor.operations)
        kept = {label: factor for label, factor in factors.items() if factor.power}
        return _Product(self.number * np.float64(other.number) ** power, kept)

    @property
    def denominator(self) -> "_Product":
        """Give the factors below the line."""
        below = {label: factor for label, factor in self.factors.items() if factor.power < 0}
        return _ONE.times(_Product(1.0, below), -1)

    @property
    def operations(self) -> int:
        """Count the operations that evaluate it."""
        return sum(factor.operations + 2 for factor in self.factors.values())

    def compiled(self) -> Differentiable:
        """Multiply the factors out."""
        parts = [
            f.root if f.power == 1 else Exact(rules.power, (f.root, Fixed(np.float64(f.power))))
            for f in self.factors.values()
        ]
        if self.number != 1 or not parts:
            parts.append(Fixed(np.float64(self.number)))
        return reduce(lambda a, b: Exact(jets.multiply, (a, b)), parts)


_ONE = _Product(1.0, {})


def _as_product(node: Node, reader: Coefficients) -> _Product:
    """Bring a tree over one common denominator."""
    if not node.moves:
        return _Product(constant_value(node, reader), {})
    name = node.function.name if isinstance(node, Apply) else ""
    if name in ("-x", "+x", "I"):
        return _Product(-1.0 if name == "-x" else 1.0, {}).times(
            _as_product(node.children[0], reader)
        )
    if name == "**" and not node.children[1].moves:
        power = constant_value(node.children[1], reader)
        if abs(power) <= _HIGHEST_POWER and power % 1 == 0:
            return _ONE.times(_as_product(node.children[0], reader), int(power))
    if name in ("*", "/", "+", "-"):
        left, right = (_as_product(child, reader) for child in node.children)
        if name in "*/":
            return left.times(right, 1 if name == "*" else -1)
        common = left.denominator.times(right.times(left.denominator).denominator)
        left, right = left.times(common), right.times(common)
        if (operations := left.operations + right.operations) < _MOST_OPERATIONS:
            rule = jets.add if name == "+" else jets.subtract
            top = _Factor(Exact(rule, (left.compiled(), right.compiled())), 1, operations)
            return _Product(1.0, {f"numerator of {node.label}": top}).times(common, -1)
    whole = _Factor(compile_quantity(node, reader).root, 1, sum(1 for _ in node.walk()))
    # The coefficient of a term log(x) has the label of the log of the coefficient of x.
    return _Product(1.0, {node.label if isinstance(node, Apply) else f"`{node.label}`": whole})


@dataclass(frozen=True)
class Levels:
    """A function as monotone ones, the outermost first, of ``numerator / denominator``.

    ``divisors`` are the distinct factors of the denominator.
    """

    outer: tuple[Monotone, ...]
    numerator: Quantity
    denominator: Quantity
    divisors: tuple[Quantity, ...]

    @property
    def ratio(self) -> Quantity:
        """Give the ratio inside the monotone functions."""
        parts = (self.numerator.root, self.denominator.root)
        return Quantity(Exact(jets.divide, parts), self.numerator.size)

    def cleared(self, level: float) -> Quantity:
        """Give the function that is zero where the ratio is at a level."""
        scaled = Exact(jets.multiply, (Fixed(np.float64(level)), self.denominator.root))
        root = Exact(jets.subtract, (self.numerator.root, scaled)) if level else self.numerator.root
        return Quantity(root, self.numerator.size)

    @np.errstate(all="ignore")
    def level_for(self, value: float) -> float:
        """Give the ratio at which the function has a value; it is not finite if there is none."""
        for function in self.outer:
            value = function.inverse(value) if np.isfinite(value) else np.nan
        return float(value)

    @np.errstate(all="ignore")
    def image(self, low: float, high: float) -> tuple[float, float]:
        """Give the function's values, where it has any, over an interval of the ratio."""
        for function in reversed(self.outer):
            ends = np.clip([low, high], *function.domain)
            low, high = sorted(float(function.forward(end)) for end in ends)
        return float(low), float(high)


@np.errstate(all="ignore")
def levels_of(node: Node, reader: Coefficients) -> Levels:
    """Take a function of the parameters apart."""
    outer = []
    while isinstance(node, Apply) and len(node.arguments) <= 2 and not node.keywords:
        moving = [argument for argument in node.arguments if argument.moves]
        if len(moving) != 1 or (function := _outermost(node, reader)) is None:
            break
        outer.append(function)
        node = moving[0]
    product, size = _as_product(node, reader), len(reader.names)
    below = product.denominator
    return Levels(
        tuple(outer),
        Quantity(product.times(below).compiled(), size),
        Quantity(below.compiled(), size),
        tuple(Quantity(factor.root, size) for factor in below.factors.values()),
    )
