"""The steps from one resolved formula to its moments: residual, effects, instruments."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from gelresid import checks
from gelresid.data.differences import Differences
from gelresid.exceptions import (
    DataWarning,
    FormulaError,
    GELWarning,
    IdentificationWarning,
    UnsupportedError,
)
from gelresid.expressions.expression import Expression
from gelresid.expressions.linear_maps import mapped
from gelresid.expressions.validation import nudged, require_defined
from gelresid.formula.equation import Equation, Sweep
from gelresid.formula.grammar import Parts
from gelresid.formula.indexes import LinearIndex
from gelresid.moments import dynamic
from gelresid.moments.absorbed import across_periods
from gelresid.moments.blocks import EquationBlock, Instrumented, positions_of
from gelresid.moments.effects import with_dummies_reviewed
from gelresid.moments.gradient import Gradient
from gelresid.moments.instruments import (
    Instruments,
    orthonormalise_instruments,
    require_no_singleton,
)
from gelresid.moments.lagged_levels import Lags, appended
from gelresid.moments.problem import Problem
from gelresid.moments.removal import (
    Removal,
    require_kept,
    residual_summands,
    summands,
    unswept_part,
)
from gelresid.moments.rounded_columns import describe_rounding, is_nearly_collinear
from gelresid.moments.specification import BuiltModel, Specification
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray


def build_equation(
    spec: Specification, name: str, parts: Parts, equation: Equation, removal: Removal
) -> BuiltModel:
    """Build the model that the equation with a ``name`` would be by itself."""
    sampling, model = removal.sampling, equation.model
    equation = _with_residual(spec, name, equation, removal)
    # The system of Blundell and Bond keeps its rows in levels, and differences its instruments.
    beside = None
    if spec.dynamic == "system":
        beside = Differences.among(equation.evaluator.rows, equation.evaluator.table)
    instruments, gone = _instruments(spec, equation, removal, beside)
    doubts = [*model.notes, instruments.note]
    if gone:
        doubts.insert(0, f"{removal.cause} the instrument {checks.listing(gone)}.")
    if spec.dynamic is None:
        count = len(positions_of(equation.residual))
        require_no_singleton(instruments, sampling, equation.rows.index, count)
        doubts += (
            [] if model.instruments.lagged else _describe_rounded(equation, instruments, removal)
        )
    notes: dict[str, type[GELWarning]] = {d: IdentificationWarning for d in doubts if d}
    if removal.effects is not None:
        notes |= dict.fromkeys(removal.effects.describe_crossing(), DataWarning)
    problem = _moments(name, equation, removal, instruments, beside)
    problem = replace(problem, remedy=_remedy(spec, parts, equation, instruments))
    listed = parts.instruments is not None or parts.declares_endogenous
    shown = instruments if listed and not model.instruments.gradient else None
    frame = equation.evaluator.table.frame
    built = BuiltModel(spec, frame, equation, problem, parts.texts[0], notes, shown)
    return built if equation.sweep else with_dummies_reviewed(built)


def _with_residual(
    spec: Specification, name: str, equation: Equation, removal: Removal
) -> Equation:
    """Give an equation its residual, from which any effects are removed."""
    model, formula, label, caveat = equation.model, spec.formulas[name], "residual", None
    assert model.left is not None
    if removal.is_active:
        terms = residual_summands(model)
        # Absorbing would spread one undefined value over other rows, and hide where it came from.
        if removal.effects is not None:
            rest = removal.change(equation, unswept_part(equation, terms))
            part = "left side" if model.is_linear else "residual"
            require_defined(rest, equation.parameters.start, f"The {part} of {formula!r}")
        equation = replace(equation, own_residual=removal.applied(equation, terms))
        label = "differenced residual" if removal.differences else "residual within the effects"
        caveat = removal.effects.caveat if removal.effects else None
    if spec.dynamic == "system":
        label, caveat = "residual in levels", dynamic.IN_LEVELS
    if removal.is_active or spec.dynamic:
        kind = "a dynamic panel model" if spec.dynamic else "a model with absorbed effects"
        sweep = Sweep(kind, removal.change(equation, model.left), removal.effects is not None)
        equation = replace(equation, sweep=sweep, caveat=caveat, label=label)
    equation = replace(equation, label=f"resid_{name}") if name else equation
    equation.check_residual(f"residual of {formula!r}")
    return equation


def _instruments(
    spec: Specification, equation: Equation, removal: Removal, beside: Differences | None
) -> tuple[Instruments, list[str]]:
    """Orthonormalise the instruments, and name those that the effects absorb."""
    listed, evaluator = equation.model.instruments, equation.evaluator
    # Regressors that are their own instruments have been through these steps already.
    for written, index in zip(equation.model.indexes, equation.indexes, strict=True):
        alike = spec.dynamic is None and index.swept == removal.is_active
        if alike and written.terms.same_design(listed) and _is_own(index, equation):
            layout = index.layout
            found = (index.loadings, index.basis, index.names, layout.terms, layout)
            return Instruments(*found, None, index.pooled), []
    design = removal.differenced(listed)[0]
    if beside is not None:
        more = dynamic.system_instruments(listed, design, evaluator, beside)
    else:
        more = [Lags(term, evaluator).levels(evaluator.rows) for term in listed.lagged]
    if more and removal.effects and (names := across_periods(removal.effects.factors, evaluator)):
        raise UnsupportedError(
            f"Absorbing {checks.listing(names)} would mix later errors into gmm()'s lags. Use "
            "dynamic= for the units' effects, and absorb only periods or groups in each period."
        )
    design = appended(design, more) if more else design
    if spec.dynamic is not None:
        dynamic.require_units(len(design.names), removal.sampling)
    design, gone = removal.absorbed(design)
    return orthonormalise_instruments(design, removal.sampling), gone


def _is_own(index: LinearIndex, equation: Equation) -> bool:
    """Tell whether an index has lost no effects but this equation's."""
    return not index.swept or any(own is index for own in equation.own_indexes)


def _moments(
    name: str,
    equation: Equation,
    removal: Removal,
    instruments: Instruments,
    beside: Differences | None,
) -> Problem:
    """Multiply the residual by any derivatives of the right side, and then by the instruments."""
    residual, parameters, sampling = equation.residual, equation.parameters, removal.sampling
    blocks, names, bases = list[EquationBlock](), list[str](), []
    for form, right, chosen in _gradients(equation, removal, beside):
        blocks.append(Gradient(residual, right, chosen))
        names += [form.format(parameters.names[position]) for position in chosen]
        bases.append(parameters.basis.T[np.ix_(chosen, chosen)])
    if instruments.names:
        step = dynamic.first_step(removal.differences, sampling) if removal.differences else None
        blocks.append(
            Instrumented(residual, instruments.matrix, pooled=instruments.pooled, first_step=step)
        )
    basis = instruments.basis
    if bases:
        basis = block_diag(*bases, basis)[: len(names) + len(instruments.names)]
    if name or removal.absorber:
        treated = _treated(equation, removal)
        blocks = [
            replace(b, equation=name, absorber=removal.absorber, treated=treated) for b in blocks
        ]
    names += instruments.names
    return Problem(
        tuple(blocks), tuple(names), basis, sampling, parameters, has_first_stage=beside is None
    )


def _gradients(
    equation: Equation, removal: Removal, beside: Differences | None
) -> list[tuple[str, Expression, list[int]]]:
    """List what ``gradient()`` differentiates, with its moments' name and the parameters."""
    if not equation.model.instruments.gradient:
        return []
    right = whole = equation.compile(equation.right)
    if removal.is_active:
        right = removal.applied(equation, list(summands(equation.right)))
        before, after = (own.at(nudged(own.start)).gradient.any(axis=1) for own in (whole, right))
        gone = np.array(equation.parameters.names)[before & ~after].tolist()
        require_kept(gone, removal.cause if removal.effects else "Differencing removes")
    if not (chosen := sorted(positions_of(right))):
        raise FormulaError(
            "gradient() stands for the derivatives of the right side, which has no parameter. "
            "Write the model as 'y ~ f(x, parameters) | gradient()'."
        )
    if beside is None:
        return [("gradient[{}]", right, chosen)]
    change = mapped(whole, beside.spread)
    change = change if removal.absorber is None else mapped(change, removal.absorber)
    slopes = change.at(nudged(equation.parameters.start)).gradient
    varying = [position for position in chosen if slopes[position].any()]
    found = [("gradient[{}]", right, chosen), ("diff(gradient[{}])", change, varying)]
    return found[: 1 + bool(varying)]


def _treated(equation: Equation, removal: Removal) -> dict[int, int]:
    """Count the clusters that each parameter's regressor sets apart before effects are absorbed."""
    if removal.effects is None or not removal.sampling.clustered:
        return {}
    counts: dict[int, int] = {}
    for index, variable in zip(equation.indexes, equation.variables, strict=False):
        if index.swept and _is_own(index, equation):
            counts |= dict(
                enumerate((removal.treated[n] for n in index.names), variable.span.start)
            )
    slopes = _slopes(equation, removal)
    return counts | {i: removal.sampling.sets_apart(column) for i, column in slopes.items()}


def _slopes(equation: Equation, removal: Removal) -> dict[int, FloatArray]:
    """Give the residual's derivatives before absorbing, in the parameters outside swept indexes."""
    rest = removal.change(equation, unswept_part(equation, residual_summands(equation.model)))
    if not (positions := sorted(positions_of(rest))):
        return {}
    parameters = equation.parameters
    directions = linalg.invert_lower(parameters.basis.T)[positions]
    return dict(
        zip(positions, directions @ rest.at(nudged(parameters.start)).gradient, strict=True)
    )


def _describe_rounded(
    equation: Equation, instruments: Instruments, removal: Removal
) -> list[str | None]:
    """Name the regressors and instruments that the effects absorb up to rounding."""
    indexes = [index for index in equation.own_indexes if index.swept == removal.is_active]
    designs: list[LinearIndex | Instruments] = [*indexes, instruments]
    notes = []
    for design in {id(design.basis): design for design in designs}.values():
        before = np.array([removal.spreads[n] for n in design.names]) if removal.effects else None
        if design.names and is_nearly_collinear(design.basis, before):
            built = zip(design.layout.names, design.layout.matrix(equation.evaluator), strict=True)
            columns = {name: column for name, column in built if name in design.names}
            notes.append(describe_rounding(columns, removal.sampling.base_probs, removal.absorber))
    if removal.effects and equation.model.instruments.gradient:
        names, slopes = equation.parameters.names, _slopes(equation, removal)
        columns = {
            f"gradient[{names[i]}]": own for i, own in slopes.items() if 0 < np.ptp(own) < np.inf
        }
        notes.append(describe_rounding(columns, removal.sampling.base_probs, removal.absorber))
    return notes


def _remedy(spec: Specification, parts: Parts, equation: Equation, instruments: Instruments) -> str:
    """Advise a user who may have listed only the excluded instruments."""
    if spec.dynamic is not None and not equation.model.instruments.lagged:
        return "Add lagged levels as instruments, as in gmm(y, 2:4)."
    advice = "Add instruments or extra_moments, or hold parameters with fit(fixed=...)."
    if equation.model.instruments.gradient:
        return advice
    if not equation.model.is_linear and positions_of(equation.compile(equation.right)):
        left, right = parts.texts[:2]
        return f"{advice} For nonlinear least squares, write '{left} ~ {right} | gradient()'."
    if parts.instruments is None or not equation.model.is_linear:
        return advice
    outside = [
        term.label or "1"
        for index in equation.indexes
        for name, term in zip(index.names, index.layout.terms, strict=True)
        if name not in instruments.names
    ]
    if len(outside) < 2:
        return advice
    left, right, listed = parts.texts
    return (
        f"After '|' list every instrument, exogenous regressors included: did you mean "
        f"'{left} ~ {right} | {' + '.join([listed, *dict.fromkeys(outside[1:])])}'? {advice}"
    )
