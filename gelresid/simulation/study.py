"""The figures of a finished study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gelresid.display import Card
from gelresid.numerics.arrays import FloatArray
from gelresid.simulation.draws import INFEASIBLE, Cell, Estimator


@dataclass(frozen=True, repr=False, eq=False)
class Study(Card):
    """The errors of every estimator.

    Attributes
    ----------
    infeasible : DataFrame
        ``isb``, ``ivar``, ``mise`` and its Monte Carlo standard error ``mise_se``, for the
        estimators that use the true errors.
    feasible : DataFrame
        The same for each fitted estimator, over the draws in which its fit did not fail;
        ``failures`` counts the others. ``isb_ratio``, ``ivar_ratio`` and ``mise_ratio`` (with
        ``mise_ratio_se``) are relative to the infeasible estimator, ``vs_fewest`` to the
        unweighted one with the fewest moments, and ``vs_unweighted`` to its own unweighted form.
        Each ``*_pvalue`` is that of a paired t-test, on the draws that both estimators have.
    draws : int

    Examples
    --------
    >>> from gelresid.simulation import example_b4, run_study
    >>> study = run_study(example_b4(), [100], draws=3, methods=["el"])
    >>> study.infeasible["target"].tolist()
    ['pdf', 'cdf']
    """

    infeasible: pd.DataFrame
    feasible: pd.DataFrame
    draws: int

    def _card(self) -> tuple[str, dict[str, str]]:
        fits = self.feasible.drop_duplicates(["design", "n", "method", "k_moments"])
        facts = {
            "designs": ", ".join(fits["design"].unique()),
            "sizes": ", ".join(map(str, fits["n"].unique())),
            "draws a cell": f"{self.draws:,}",
            "failed fits": f"{fits['failures'].sum():,} of {len(fits) * self.draws:,}",
        }
        return "Monte Carlo study: see .feasible and .infeasible", facts


def _mean(values: FloatArray) -> tuple[float, float]:
    """Give a mean and its standard error."""
    if len(values) < 2:
        return np.nan, np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def _paired(own: FloatArray, other: FloatArray | None) -> tuple[float, float, float]:
    """Give a ratio of means, its standard error, and the p-value of no difference."""
    if other is None or (both := ~np.isnan(own + other)).sum() < 2:
        return np.nan, np.nan, np.nan
    own, other = own[both], other[both]
    ratio, (gap, error) = own.mean() / other.mean(), _mean(own - other)
    pvalue = 2 * special.stdtr(len(own) - 1, -abs(gap) / error) if error else 1.0
    return ratio, _mean(own - ratio * other)[1] / other.mean(), pvalue


def _rows(cell: Cell, pieces: list[dict[str, FloatArray]]) -> list[dict[str, Any]]:
    squares = dict(zip(cell.estimators, np.vstack([p["squares"] for p in pieces]).T, strict=True))
    totals = np.sum([piece["sums"] for piece in pieces], axis=0)
    rows: dict[Estimator, dict[str, Any]] = {}
    for estimator, total in zip(cell.estimators, totals, strict=True):
        usable = squares[estimator][~np.isnan(squares[estimator])]
        mise, error = _mean(usable)
        isb = float((total / len(usable)) ** 2 @ cell.quadrature) if len(usable) else np.nan
        row: dict[str, Any] = {"design": cell.design.name, "n": cell.n, **estimator._asdict()}
        row |= {"isb": isb, "ivar": mise - isb, "mise": mise, "mise_se": error}
        rows[estimator] = row | {"failures": len(squares[estimator]) - len(usable)}
    for estimator, row in rows.items():
        if estimator.method != INFEASIBLE:
            best = Estimator(INFEASIBLE, 0, estimator.target, False)
            row |= {f"{name}_ratio": row[name] / rows[best][name] for name in ("isb", "ivar")}
            row |= _comparisons(estimator, best, squares)
    return list(rows.values())


def _comparisons(
    estimator: Estimator, best: Estimator, squares: dict[Estimator, FloatArray]
) -> dict[str, float]:
    alike = [e for e in squares if e.target == estimator.target and e.k_moments and not e.weighted]
    fewest = min(alike, key=lambda e: (e.k_moments, e.method != estimator.method))
    names = ("mise_ratio", "mise_ratio_se", "mise_pvalue")
    figures = dict(zip(names, _paired(squares[estimator], squares[best]), strict=True))
    for name, other in (("fewest", fewest), ("unweighted", estimator._replace(weighted=False))):
        ratio, _, pvalue = _paired(
            squares[estimator], None if other == estimator else squares[other]
        )
        figures |= {f"vs_{name}": ratio, f"vs_{name}_pvalue": pvalue}
    return figures


def tabulate(cells: list[tuple[Cell, list[dict[str, FloatArray]]]]) -> Study:
    """Combine each cell's pieces, in their order."""
    table = pd.DataFrame([row for cell, pieces in cells for row in _rows(cell, pieces)])
    known = table["method"] == INFEASIBLE
    infeasible = table.loc[known, ["design", "n", "target", "isb", "ivar", "mise", "mise_se"]]
    draws = sum(len(piece["squares"]) for piece in cells[0][1])
    return Study(infeasible.reset_index(drop=True), table[~known].reset_index(drop=True), draws)
