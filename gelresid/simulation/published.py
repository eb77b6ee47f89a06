"""A study of the paper's scenarios, set beside its Tables 1 to 3."""

import numpy as np
import pandas as pd

from gelresid import datasets
from gelresid.simulation.study import Study

_CELL = ["scenario", "n", "target"]


def _joined(ours: pd.DataFrame, name: str, keys: list[str]) -> pd.DataFrame:
    ours = ours[ours["design"].str.fullmatch(r"scenario \d")]
    ours = ours.assign(scenario=ours["design"].str[-1].astype(int)).drop(columns="design")
    paper = datasets.read_table(name).rename(
        columns={c: f"paper_{c}" for c in ("isb", "ivar", "mise")}
    )
    table = ours.merge(paper, on=keys)
    return table[[*keys, *table.columns.drop(keys)]]


def infeasible_beside_paper(study: Study) -> pd.DataFrame:
    """Compare errors times 100,000; ``agrees`` means a MISE within 3%, or the printed rounding."""
    table = _joined(study.infeasible, "published_infeasible", _CELL)
    table[["isb", "ivar", "mise", "mise_se"]] *= 1e5
    allowed = np.maximum(0.03 * table["paper_mise"], 0.05)
    return table.assign(agrees=(table["mise"] - table["paper_mise"]).abs() <= allowed)


def feasible_beside_paper(study: Study) -> pd.DataFrame:
    """Compare relative errors.

    ``matches`` means a MISE ratio within 0.03 (0.06 at n = 100). ``agrees`` means the same or, in
    a cell that the paper's own outliers inflate, a ratio no greater than printed.
    """
    table = _joined(
        study.feasible, "published_relative", [*_CELL, "method", "k_moments", "weighted"]
    )
    gap = table["mise_ratio"] - table["paper_mise"]
    close = gap.abs() <= np.where(table["n"] == 100, 0.06, 0.03)
    return table.assign(agrees=np.where(table["outlier"], gap <= 0, close), matches=close)


def _markdown(table: pd.DataFrame) -> str:
    lines = [list(table.columns), ["---"] * table.shape[1], *table.fillna("").to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _scenario_table(rows: pd.DataFrame) -> str:
    flags = np.where(rows["outlier"], " o", "") + np.where(rows["matches"], "", " !").astype(object)
    rows = rows.assign(
        cell=[
            f"{ours:.3f} ± {error:.3f} ({printed:.2f})"
            for ours, error, printed in rows[["mise_ratio", "mise_ratio_se", "paper_mise"]].values
        ]
        + flags,
        curve=rows["target"] + np.where(rows["weighted"], ", weighted", ""),
        method=rows["method"].str.upper(),
    )
    table = rows.pivot(
        index=["n", "k_moments", "method", "failures"], columns="curve", values="cell"
    )
    table = table[["pdf", "pdf, weighted", "cdf", "cdf, weighted"]].reset_index()
    return _markdown(table.rename(columns={"k_moments": "moments"}))


def _tally(fitted: pd.DataFrame) -> str:
    three, outlier = fitted["k_moments"] == 3, fitted["outlier"].astype(bool)
    groups = {
        "four or five moments": fitted[~three & ~outlier],
        "four or five moments, inflated in the paper by outliers": fitted[~three & outlier],
        "three moments": fitted[three],
        "all": fitted,
    }
    rows = []
    for name, own in groups.items():
        misses = own[~own["matches"]]
        lower = int((misses["mise_ratio"] < misses["paper_mise"]).sum())
        rows.append((name, len(own), len(own) - len(misses), lower, len(misses) - lower))
    return _markdown(
        pd.DataFrame(
            rows,
            columns=["relative MISE", "cells", "match", "miss: ours lower", "miss: ours higher"],
        )
    )


def report(study: Study) -> str:
    """Write both comparisons as Markdown, with the paper's figures in parentheses."""
    known, fitted = infeasible_beside_paper(study), feasible_beside_paper(study)
    fits = fitted.drop_duplicates(["scenario", "n", "method", "k_moments"])
    shown, failures = known[_CELL].copy(), fits["failures"].sum()
    for name in ("isb", "ivar", "mise"):
        errors = known["mise_se"].map(" ± {:.1f}".format) if name == "mise" else ""
        printed = known[f"paper_{name}"].map(" ({:.1f})".format)
        shown[name.upper()] = known[name].map("{:.1f}".format) + errors + printed
    parts = [
        f"{study.draws:,} draws a cell. {failures:,} of {len(fits) * study.draws:,} fits failed.",
        "A cell matches if it is within 0.03 of the printed figure, or 0.06 at n = 100.",
        _tally(fitted),
        "Below, ± gives the Monte Carlo standard error, and the paper's figure is in parentheses.\n"
        "An o marks the paper's outliers, and ! a miss.",
        "## With the true errors (times 100,000)",
        f"The MISE is within 3% of the paper's in {known['agrees'].sum()} of {len(known)} cases.",
        _markdown(shown),
    ]
    for number, rows in fitted.groupby("scenario"):
        parts += [f"## Scenario {number}: MISE relative to the true errors", _scenario_table(rows)]
    return "\n\n".join(parts) + "\n"
