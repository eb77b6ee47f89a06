"""A model as the estimators see it: blocks of moments, their sampling and parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gelresid import checks
from gelresid.data.effect_rank import is_nested
from gelresid.data.sampling import Sampling
from gelresid.exceptions import DataError
from gelresid.formula.parameters import Parameters
from gelresid.moments.blocks import Block, EquationBlock, FunctionBlock, Instrumented, MomentBlock
from gelresid.moments.products import PooledClusters, PooledProduct, Product
from gelresid.moments.stages import Stage, order_stages
from gelresid.moments.values import Mapped, MomentValues, Rebased, Scaled, Stacked
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Problem:
    """The moment conditions of a model.

    The solver's moments are ``mixing`` times those of the ``blocks``, one after another,
    and equally ``basis`` times the user's, whose
    names are ``names``. ``remedy`` is advice for a model with too few moments.
    A model whose instruments mix rows has no first stage. ``cluster_effects`` lists the parameters
    that are effects of the clusters themselves, to which clustering can give no standard error.
    """

    blocks: tuple[Block, ...]
    names: tuple[str, ...]
    basis: FloatArray
    sampling: Sampling
    parameters: Parameters
    mixing: FloatArray | None = None
    remedy: str = ""
    has_first_stage: bool = True
    cluster_effects: tuple[int, ...] = ()

    @cached_property
    def parts(self) -> tuple[MomentBlock, ...]:
        """Give the blocks, with a user's function presented as one."""
        start = self.parameters.start
        return tuple(
            b if isinstance(b, MomentBlock) else FunctionBlock(b, start) for b in self.blocks
        )

    @cached_property
    def equation_blocks(self) -> list[EquationBlock]:
        """List the blocks that are a residual times instruments; an equation may have several."""
        return [block for block in self.blocks if isinstance(block, EquationBlock)]

    @cached_property
    def equations(self) -> dict[str, list[EquationBlock]]:
        """Give the blocks of each equation of a system, by its name; other models have none."""
        names = dict.fromkeys(block.equation for block in self.equation_blocks if block.equation)
        return {name: [b for b in self.equation_blocks if b.equation == name] for name in names}

    @cached_property
    def stages(self) -> list[Stage]:
        """Give the order in which the blocks find starts."""
        return order_stages(self.parts, len(self.parameters.names), self.parameters.n_design)

    def only(self, blocks: tuple[MomentBlock, ...]) -> "Problem":
        """Give the model that some of the blocks make by themselves, with its moments unnamed."""
        width = sum(block.width for block in blocks)
        return Problem(blocks, ("",) * width, np.eye(width), self.sampling, self.parameters)

    def rows(self, params: FloatArray) -> MomentValues:
        """Evaluate the moments of each row, at some parameters or at each row of a batch."""
        parts = [b.at(params) if params.ndim == 1 else b.at_each(params) for b in self.parts]
        if not parts:
            size = self.sampling.n_rows
            return Product(np.zeros(size), np.zeros((len(params), size)), np.zeros((0, size)))
        return self.stacked(parts)

    def stacked(self, parts: Sequence[MomentValues]) -> MomentValues:
        """Turn the blocks' moments into the solver's."""
        stacked = parts[0] if len(parts) == 1 else Stacked(parts)
        return stacked if self.mixing is None else Rebased(stacked, self.mixing)

    def units(self, params: FloatArray) -> MomentValues:
        """Evaluate the moments of each unit."""
        return self.in_units(self.rows(params))

    def in_units(self, rows: MomentValues) -> MomentValues:
        """Turn the rows' moments into the units'."""
        sampling = self.sampling
        if sampling.by_row and sampling.weights is not None:
            return Scaled(rows, sampling.weights)
        if isinstance(rows, PooledProduct) and sampling.clustered:
            return PooledClusters(rows, sampling)
        return Mapped(rows, sampling) if sampling.mapped else rows

    @property
    def absorbs(self) -> bool:
        """Tell whether absorbed effects tie each row's moments to those of other rows."""
        return any(block.absorber is not None for block in self.equation_blocks)

    def refits_effects(self, reweigh: bool) -> bool:
        """Tell whether absorbed effects must be removed anew in each resample.

        Effects within clusters go with their cluster. A bootstrap of rows would leave levels with a
        row or two, so it keeps the effects, and draws fewer rows for the degrees of freedom. With
        ``reweigh``, as in the jackknife, a resample gives the very fit that its rows would.
        """
        if not self.absorbs or not self.sampling.clustered:
            return self.absorbs and reweigh
        absorbers = (block.absorber for block in self.equation_blocks if block.absorber)
        factors = (codes for absorber in absorbers for codes in absorber.factors.values())
        return not all(is_nested(codes, self.sampling.owners) for codes in factors)

    def resampled(self, counts: FloatArray, refit_effects: bool = False) -> "Problem":
        """Give the model on a sample that has each unit so many times."""
        blocks = self.blocks
        if refit_effects:
            weights = self.sampling.to_rows(counts)
            blocks = tuple(
                block.absorbing(replace(block.absorber, weights=weights))
                if isinstance(block, EquationBlock) and block.absorber
                else block
                for block in blocks
            )
        return replace(self, blocks=blocks, sampling=self.sampling.resampled(counts))

    @property
    def depends_on_units(self) -> bool | None:
        """Tell whether recoding the data rescales the moments, or None if no block can say."""
        if any(block.moves_with_origin for block in self.parts):
            return True
        return False if any(block.bounded for block in self.parts) else None

    def require_clusters(self, n_free: int, advice: str = "") -> None:
        """Refuse too few clusters to weight the moments by, unless these need no weights."""
        count, clusters = len(self.names), self.sampling.n_units
        if self.sampling.clustered and clusters <= (count if count > n_free else 1):
            raise DataError(
                f"There are {checks.counted(count, 'moment')} but only "
                f"{checks.counted(clusters, 'cluster')}. There must be more clusters than moments, "
                "unless the model is just identified and has at least two: use fewer instruments "
                f"or finer groups.{advice}"
            )

    @property
    def sizeable(self) -> bool:
        """Tell whether BLAS would slow this model's small matrices by using threads."""
        return len(self.names) + len(self.parameters.names) > 24 or self.sampling.n_rows > 5_000

    @property
    def instrumental(self) -> bool:
        """Tell whether every moment is one residual times an instrument."""
        return len(self.parts) == 1 and self.parts[0].instrumental

    @property
    def two_stage(self) -> bool:
        """Tell whether every moment is some residual times an instrument."""
        return bool(self.parts) and all(block.instrumental for block in self.parts)

    @property
    def has_first_step(self) -> bool:
        """Tell whether some block puts another weight in that of two-stage least squares."""
        return any(isinstance(b, Instrumented) and b.first_step for b in self.blocks)

    def first_squares(self, counts: FloatArray | None = None) -> FloatArray:
        """Give the inverse of the weight of two-stage least squares.

        With the units' ``counts`` in a resample, or in each of some, it is computed anew.
        """
        if counts is None and self.instrumental and not self.has_first_step:
            return np.eye(len(self.names))
        width, start = sum(block.width for block in self.parts), 0
        squares = np.zeros((*(() if counts is None else counts.shape[:-1]), width, width))
        probs = None if counts is None else self.sampling.row_probs(counts)
        for block in self.parts:
            span = slice(start, start := start + block.width)
            if isinstance(block, Instrumented) and block.first_step is not None:
                own = None if counts is None else counts[..., block.first_step.owners]
                squares[..., span, span] = linalg.cross(block.first_root, block.first_root, own)
            elif probs is not None:
                assert isinstance(block, Instrumented)
                squares[..., span, span] = linalg.cross(block.instruments, block.instruments, probs)
            else:
                squares[span, span] = np.eye(block.width)
        return squares if self.mixing is None else self.mixing @ squares @ self.mixing.T

    def first_weight(self) -> FloatArray:
        """Give the weight of two-stage least squares."""
        return linalg.invert(self.first_squares())

    @property
    def numerical(self) -> bool:
        """Tell whether any moment comes from a function of the user's."""
        return any(block.numerical for block in self.parts)

    @cached_property
    def is_linear_iv(self) -> bool:
        """Tell whether this is a linear instrumental-variables model."""
        return self.instrumental and not self.parts[0].nonlinear(self.parts[0].positions)

    @cached_property
    def is_linear(self) -> bool:
        """Tell whether every moment is linear in the parameters."""
        return not any(block.nonlinear(block.positions) for block in self.parts)

    @cached_property
    def linear(self) -> list[int]:
        """List the parameters that least squares can start, given the others."""
        return sorted(frozenset().union(*(stage.linear for stage in self.stages)))

    def keeping(self, kept: Sequence[int], basis: FloatArray) -> "Problem":
        """Keep some of the user's moments, with ``basis`` times those as the solver's."""
        mixing = basis @ self._to_users[list(kept)]
        mixing = mixing if self.mixing is None else mixing @ self.mixing
        names = tuple(self.names[position] for position in kept)
        return replace(self, names=names, basis=basis, mixing=mixing)

    def without(self, dropped: Sequence[int]) -> "Problem":
        """Leave out some of the user's moments, keeping the rest orthonormal."""
        kept = [position for position in range(len(self.names)) if position not in dropped]
        plain = self.instrumental and self.mixing is None and not self.has_first_step
        block = self.parts[0] if plain else None
        if isinstance(block, Instrumented) and kept == list(range(len(kept))):
            # The basis is triangular, so the leading instruments are orthonormal as they stand.
            block = block.leading(len(kept))
            return replace(
                self,
                blocks=(block,),
                names=self.names[: len(kept)],
                basis=self.basis[kept][:, kept],
            )
        upper = np.linalg.qr(self._to_users[kept].T, mode="r")
        return self.keeping(kept, np.linalg.inv(upper).T)

    @cached_property
    def _to_users(self) -> FloatArray:
        return np.linalg.inv(self.basis.T).T
