"""Builds a model whose fixed effects are swept out of every variable."""

from dataclasses import dataclass, replace

import numpy as np

from gelresid import checks
from gelresid.data.absorbing import Absorber, crossed, find_singletons
from gelresid.data.effect_rank import count_effects
from gelresid.data.rows import Rows, narrowed
from gelresid.data.sampling import Sampling
from gelresid.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    IdentificationWarning,
    UnsupportedError,
)
from gelresid.expressions import factors, jets
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.expression import AcrossRows, Differentiable, Exact, Fixed, Input
from gelresid.expressions.jets import Jet
from gelresid.expressions.validation import require_defined
from gelresid.formula.design import Design
from gelresid.formula.equation import Equation, Sweep
from gelresid.formula.expansion import Expander
from gelresid.formula.grammar import Parts, parse_effects
from gelresid.formula.indexes import list_parameters, orthonormalise
from gelresid.formula.resolved import resolve_model
from gelresid.formula.scope import Scope
from gelresid.formula.terms import TermList
from gelresid.formula.tokens import tokenize
from gelresid.moments import assembly
from gelresid.moments.blocks import Instrumented
from gelresid.moments.effects import Effects
from gelresid.moments.instruments import require_no_singleton
from gelresid.moments.problem import Problem
from gelresid.moments.sample import choose_sample
from gelresid.moments.specification import BuiltModel, Specification
from gelresid.numerics.arrays import FloatArray, IntArray

KIND = "a model with absorbed effects"


@dataclass(frozen=True)
class _Within:
    """Removes the effects from a value and from its derivatives."""

    absorber: Absorber
    size: int

    def __call__(self, jet: Jet) -> Jet:
        def swept(values: object) -> object:
            return self.absorber(np.broadcast_to(np.asarray(values, dtype=float), self.size))

        first = {key: swept(slope) for key, slope in jet.first.items()}
        return Jet(swept(jet.value), first, {key: swept(bend) for key, bend in jet.second.items()})


def _read_effects(spec: Specification, parts: Parts, scope: Scope) -> TermList:
    if spec.absorb is not None and parts.absorbed is not None:
        raise FormulaError("The effects are given twice. Use absorb= or the formula's middle part.")
    syntax = parts.absorbed or parse_effects(tokenize(str(spec.absorb)))
    if any(piece.kind == "binary" and piece.value == "**" for piece in syntax.walk()):
        raise FormulaError("To absorb the crossing of two factors write 'state:year', not '^'.")
    if any(piece.kind == "subscript" for piece in syntax.walk()):
        raise FormulaError("Slopes cannot be absorbed. Make them regressors, as in 'C(state):x'.")
    effects = Expander(scope).expand(syntax)
    if not effects.terms or effects.offsets:
        raise FormulaError("absorb must list factors and nothing else, as in 'state + year'.")
    return effects


def _codes(effects: TermList, evaluator: Evaluator) -> dict[str, IntArray]:
    """Number the levels of each term; every variable counts as a factor."""
    coded = {node: factors.as_factor(evaluator.value(node)) for node in effects.factors}
    for node, factor in coded.items():
        if len(factor.codes) != evaluator.size or factor.codes.min() < 0:
            raise DataError(f"The absorbed factor {node.label!r} needs a label in every row.")
        levels = factor.levels[:1000]
        if len(levels) > 100 and all(isinstance(level, float) for level in levels):
            raise DataError(
                f"{node.label!r} has {len(factor.levels):,} fractional values, so it is hardly a "
                "factor, and slopes cannot be absorbed. Make it a regressor, or convert it to text."
            )
    return {t.label: crossed([coded[node].codes for node in t.factors]) for t in effects.terms}


def _remarks(effects: Effects) -> tuple[str, ...]:
    """Say how the effects enter the standard errors."""
    if effects.sampling.clustered:
        return ()
    lost, first = f"{effects.rank:,} degrees of freedom", next(iter(effects.factors))
    remark = f"Standard errors and tests allow for the {lost} that the effects take."
    advice = f" If errors are correlated within a level, give groups={first!r}."
    return (remark + advice * (effects.sampling.smoothing is None),)


def with_effects_refitted(problem: Problem, weights: FloatArray) -> Problem:
    """Remove the effects anew under other weights on the rows, as a fit to a resample would."""
    block = problem.blocks[0]
    assert problem.absorber is not None
    assert isinstance(block, Instrumented)
    absorber, residual = replace(problem.absorber, weights=weights), block.expression
    assert isinstance(residual.root, Exact)
    (within, right), (index, *named) = residual.root.arguments, residual.variables
    assert index.loadings is not None
    if isinstance(within, Fixed):
        within = Fixed(absorber(within.value))
    else:
        within = AcrossRows(_Within(absorber, residual.size), (within,))

    def swept(variables: FloatArray) -> FloatArray:
        return np.array([absorber(variable) for variable in variables]).reshape(variables.shape)

    loadings = swept(index.loadings)
    root = replace(residual.root, arguments=(within, right))
    residual = replace(residual, root=root, variables=(replace(index, loadings=loadings), *named))
    instruments = loadings if block.instruments is index.loadings else swept(block.instruments)
    return replace(problem, blocks=(Instrumented(residual, instruments), *problem.blocks[1:]))


def with_absorbed_effects(spec: Specification, parts: Parts, scope: Scope) -> BuiltModel:
    """Build a model that is linear on its right side, with the effects removed from both sides."""
    listed = _read_effects(spec, parts, scope)
    model = resolve_model(parts, spec.extra_moments, scope, swept=True)
    left = assembly.moved_left(model, KIND)
    if model.instruments.lagged:
        raise UnsupportedError("Absorbing would mix later errors into gmm()'s lags. Use dynamic=.")
    if any(part is model.residual for extra in model.extras for part in extra.walk()):
        raise UnsupportedError(
            "With absorbed effects an extra moment cannot use resid, whose moments are not the "
            "errors'. For another instrument, list it after '|'."
        )
    found: dict[str, IntArray] = {}

    def without_singletons(rows: Rows, sampling: Sampling, evaluator: Evaluator) -> Rows:
        found.update(_codes(listed, evaluator))
        if not (alone := find_singletons(list(found.values()), sampling.copies)).any():
            return rows
        if alone.all():
            raise DataError(
                f"Every row is alone at some level of {checks.listing(found)}, so the effects fit "
                "the data exactly. Absorb coarser factors."
            )
        found.update({name: crossed([codes[~alone]]) for name, codes in found.items()})
        return narrowed(rows, ~alone, n_singletons=int(alone.sum()))

    needed = [*model.variables, *listed.variables]
    spec, rows, sampling, evaluator = choose_sample(
        spec, scope.table, needed, None, without_singletons
    )
    absorber = Absorber(found, sampling.row_weights)
    sampling = replace(sampling, absorbed=count_effects(list(found.values())))
    effects = Effects(found, sampling.absorbed, sampling)
    cause = f"The effects of {' and '.join(found)} absorb"
    notes, spreads, treated = {}, dict[str, float](), list[int]()

    def swept(terms: TermList) -> Design:
        sizes = []

        def remove(column: FloatArray) -> FloatArray:
            sizes.append(column.std())
            if sampling.clustered and terms is model.indexes[0].terms:
                treated.append(sampling.sets_apart(column))
            return absorber(column)

        design, gone = assembly.without_constant(terms, evaluator, remove, evaluator.size)
        spreads.update(zip(design.names, sizes, strict=True))
        if terms is model.indexes[0].terms:
            assembly.require_kept(gone, cause)
        elif gone:
            notes[f"{cause} the instrument {checks.listing(gone)}."] = IdentificationWarning
        if sampling.nobs - effects.rank <= len(design.names):
            raise DataError(
                f"The effects leave {checks.counted(sampling.nobs - effects.rank, 'degree')} of "
                f"freedom for {checks.counted(len(design.names), 'column')}. Absorb fewer factors."
            )
        return design

    indexes = [orthonormalise(swept(model.indexes[0].terms), sampling.row_weights, None)]
    parameters = list_parameters(indexes, spec.params)
    equation = Equation(model, rows, evaluator, parameters, indexes, scope.variables.borrowed)
    assert model.left is not None
    response = equation.compile(left)
    require_defined(response, parameters.start, f"The left side of {spec.formula!r}")
    within: Differentiable = AcrossRows(_Within(absorber, evaluator.size), (response.root,))
    if not response.root.inputs:
        within = Fixed(absorber(response.values(parameters.start)))
    sweep = Sweep(KIND, equation.compile(model.left).root, centred=True)
    equation = replace(
        equation,
        own_residual=Exact(jets.subtract, (within, Input(0))),
        sweep=sweep,
        caveat=effects.caveat,
        label="residual within the effects",
    )
    equation.check_residual(f"residual of {spec.formula!r}")
    instruments = assembly.instruments_of(equation, sampling, swept)
    require_no_singleton(instruments, sampling, rows.index, len(parameters.names))
    built = assembly.single_equation(spec, parts, equation, sampling, instruments)
    rounded = assembly.describe_rounded(equation, instruments, sampling, absorber, spreads)
    problem = replace(built.problem, absorber=absorber, treated=tuple(treated))
    doubts = dict.fromkeys(effects.describe_crossing(), DataWarning)
    levels = ", ".join(f"{name} ({count:,} levels)" for name, count in absorber.levels.items())
    return replace(
        built,
        problem=problem if problem.blocks else built.problem,
        notes={**notes, **built.notes, **rounded, **doubts},
        facts={"Absorbed": levels},
        remarks=_remarks(effects),
    )
