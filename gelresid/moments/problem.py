"""A model as the estimators see it: moments, a sampling scheme and parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gelresid.data.sampling import Sampling
from gelresid.formula.parameters import Parameters
from gelresid.moments.blocks import Block, Instrumented
from gelresid.moments.evaluated import Evaluated, Mapped, Product, ProductTable, Rebased, Stacked
from gelresid.moments.user import UserMoments
from gelresid.numerics.arrays import FloatArray

_MOST_CELLS = 30_000_000


@dataclass(frozen=True)
class Problem:
    """The moment conditions of a model.

    The solver's moments are ``mixing`` times those of the ``blocks``, one after another,
    and equally ``basis`` times the user's, whose
    names are ``names``. ``remedy`` is advice for a model with too few moments.
    """

    blocks: tuple[Block, ...]
    names: tuple[str, ...]
    basis: FloatArray
    sampling: Sampling
    parameters: Parameters
    mixing: FloatArray | None = None
    remedy: str = ""

    @property
    def main(self) -> Instrumented | None:
        """Give the formula's residual with its instruments, if the model has one."""
        return next((block for block in self.blocks if isinstance(block, Instrumented)), None)

    def rows(self, params: FloatArray) -> Evaluated:
        """Evaluate the moments of each row."""
        parts: list[Evaluated] = [block.at(params) for block in self.blocks]
        if not parts:
            size = self.sampling.n_rows
            return Product(np.zeros(size), np.zeros((len(params), size)), np.zeros((0, size)))
        stacked = parts[0] if len(parts) == 1 else Stacked(parts)
        return stacked if self.mixing is None else Rebased(stacked, self.mixing)

    def units(self, params: FloatArray) -> Evaluated:
        """Evaluate the moments of each unit."""
        rows = self.rows(params)
        return rows if self.sampling.matrix is None else Mapped(rows, self.sampling)

    def batched(self, params: FloatArray) -> ProductTable | None:
        """Prepare the units' moments for a batch of parameters near these, if the model allows."""
        sampling, rows = self.sampling, self.rows(params)
        cells = sampling.n_rows * (len(self.names) + len(params)) ** 2
        by_row = not sampling.clustered and sampling.smoothing is None
        if not (isinstance(rows, Product) and self.affine and by_row and cells < _MOST_CELLS):
            return None
        if sampling.weights is not None:
            rows = Product(rows.residual, rows.gradient, rows.instruments * sampling.weights)
        return ProductTable(rows, params)

    @property
    def instrumental(self) -> bool:
        """Tell whether every moment is the residual times an instrument."""
        return self.main is not None and len(self.blocks) == 1

    @property
    def numerical(self) -> bool:
        """Tell whether any moment comes from a function of the user's."""
        return any(isinstance(b, UserMoments) or b.expression.numerical for b in self.blocks)

    @property
    def _hessian_blocks(self) -> list[tuple[slice, slice]]:
        return self.main.expression.hessian_blocks if self.main else []

    @cached_property
    def affine(self) -> bool:
        """Tell whether this is a linear instrumental-variables model."""
        return self.instrumental and not self._hessian_blocks

    @cached_property
    def linear(self) -> list[int]:
        """List the coefficients that two-stage least squares can find, given the others."""
        n_design = self.parameters.n_design if self.main else 0
        nonlinear = {
            i
            for a, b in self._hessian_blocks
            if max(a.stop, b.stop) <= n_design
            for i in np.r_[a, b]
        }
        size = len(self.parameters.names) if self.affine else n_design
        return [position for position in range(size) if position not in nonlinear]

    def keeping(self, kept: Sequence[int], basis: FloatArray) -> "Problem":
        """Keep some of the user's moments, with ``basis`` times those as the solver's."""
        mixing = basis @ self._to_users[list(kept)]
        mixing = mixing if self.mixing is None else mixing @ self.mixing
        names = tuple(self.names[position] for position in kept)
        return replace(self, names=names, basis=basis, mixing=mixing)

    def without(self, dropped: Sequence[int]) -> "Problem":
        """Leave out some of the user's moments, keeping the rest orthonormal."""
        kept = [position for position in range(len(self.names)) if position not in dropped]
        if (
            self.main
            and self.instrumental
            and self.mixing is None
            and kept == list(range(len(kept)))
        ):
            # The basis is triangular, so the leading instruments are orthonormal as they stand.
            main = Instrumented(self.main.expression, self.main.instruments[: len(kept)])
            return replace(
                self, blocks=(main,), names=self.names[: len(kept)], basis=self.basis[kept][:, kept]
            )
        upper = np.linalg.qr(self._to_users[kept].T, mode="r")
        return self.keeping(kept, np.linalg.inv(upper).T)

    @cached_property
    def _to_users(self) -> FloatArray:
        return np.linalg.inv(self.basis.T).T
