"""What is doubtful about a model's fixed effects, whether absorbed or written as dummies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gelresid import checks
from gelresid.data.absorbing import crossed
from gelresid.data.effect_rank import count_effects, is_nested
from gelresid.data.sampling import Sampling
from gelresid.exceptions import DataWarning
from gelresid.expressions import factors
from gelresid.formula.equation import Equation
from gelresid.formula.indexes import LinearIndex
from gelresid.moments.specification import BuiltModel
from gelresid.numerics.arrays import FloatArray, IntArray

# With more effects than this for each row, the residuals are visibly unlike the errors.
_SHORT = 0.05


@dataclass(frozen=True)
class Effects:
    """Factors, by their codes, whose dummies have ``rank`` independent columns."""

    factors: Mapping[str, IntArray]
    rank: int
    sampling: Sampling

    @property
    def share(self) -> float:
        """Give the share of the degrees of freedom that the effects take."""
        return self.rank / self.sampling.nobs

    @cached_property
    def nested(self) -> dict[str, IntArray]:
        """Keep the factors of which each level lies within one cluster."""
        clustered, factors = self.sampling.clustered, self.factors.items()
        return {
            k: codes for k, codes in factors if clustered and is_nested(codes, self.sampling.owners)
        }

    @property
    def caveat(self) -> str | None:
        """Say if the residuals' distribution is not that of the errors."""
        if self.share <= _SHORT:
            return None
        return (
            f"This is the distribution of the residuals within the levels of "
            f"{' and '.join(self.factors)}, which is not that of the errors. With "
            f"{1 / self.share:.3g} rows for each effect, they have about "
            f"{np.sqrt(1 - self.share):.0%} of the errors' spread, and are dependent and nearer "
            "to normal."
        )

    def describe_crossing(self) -> list[str]:
        """Say if so many effects cut across the clusters that the standard errors are too small."""
        if not self.sampling.clustered or self.share <= 2 * _SHORT:
            return []
        share = (self.rank - count_effects(list(self.nested.values()))) / self.sampling.nobs
        names = [name for name in self.factors if name not in self.nested]
        return [
            f"The levels of {checks.listing(names)} cut across the clusters, and take {share:.0%} "
            "of the degrees of freedom, so the standard errors are too small. Cluster on that "
            "factor."
        ] * (share > 2 * _SHORT)


def _shift(index: LinearIndex, codes: IntArray, probs: FloatArray) -> FloatArray | None:
    """Give the coefficients that add arbitrary effects of a factor to an index, if any do."""
    effects = np.random.default_rng(0).normal(size=codes.max() + 1)[codes]
    own = index.loadings @ (effects * probs)
    return own @ index.basis if own @ own > (1 - 1e-9) * (effects**2 @ probs) else None


def _dummies_of(equation: Equation, index: LinearIndex, probs: FloatArray) -> dict[str, IntArray]:
    """Code the terms of an index that give each level of some factors an effect."""
    found, listed = {}, index.layout.factors
    for term in dict.fromkeys(index.layout.terms):
        if term.factors and all(node in listed for node in term.factors):
            values = [factors.as_factor(equation.evaluator.evaluate(n)) for n in term.factors]
            codes = crossed([value.codes for value in values])
            if _shift(index, codes, probs) is not None:
                found[term.label] = codes
    return found


def _clusters_own(index: LinearIndex, nested: Sequence[IntArray], sampling: Sampling) -> list[int]:
    """List the coefficients of an index that are effects of the clusters, or of parts of them."""
    if len(index.names) < sampling.n_units:
        return []
    moved, errors = np.zeros(len(index.names), bool), np.linalg.norm(index.basis, axis=0)
    for codes in (sampling.owners, *nested):
        if (shift := _shift(index, codes, sampling.base_probs)) is not None:
            moved |= np.abs(shift) > 1e-8 * errors
    return np.flatnonzero(moved).tolist()


def with_dummies_reviewed(built: BuiltModel) -> BuiltModel:
    """Say of the effects among an equation's regressors what would be said of absorbed ones."""
    equation, sampling = built.equation, built.problem.sampling
    found: dict[str, IntArray] = {}
    own: list[int] = []
    for index in equation.own_indexes:
        count = len(index.names)
        if count > _SHORT * sampling.nobs or (sampling.clustered and count >= sampling.n_units):
            dummies = _dummies_of(equation, index, sampling.base_probs)
            found |= dummies
            if sampling.clustered:
                nested = list(Effects(dummies, 0, sampling).nested.values())
                first = next(
                    v.span.start for v in equation.variables if v.loadings is index.loadings
                )
                own += [first + position for position in _clusters_own(index, nested, sampling)]
    if not found and not own:
        return built
    effects = Effects(found, count_effects(list(found.values())), sampling)
    remarks = [
        f"The dummies of {' and '.join(found)} take {effects.share:.0%} of the degrees of freedom, "
        "for which the standard errors do not allow. With absorb= they do."
    ] * (effects.share > 2 * _SHORT and not sampling.clustered)
    return replace(
        built,
        equation=replace(equation, caveat=effects.caveat),
        problem=replace(built.problem, cluster_effects=tuple(own)),
        notes={**built.notes, **dict.fromkeys(effects.describe_crossing(), DataWarning)},
        remarks=(*built.remarks, *remarks),
    )
