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

    ``agrees`` means a MISE ratio within 0.03 (0.06 at n = 100) or, in a cell that the paper's
    own outliers inflate, one no greater than printed.
    """
    table = _joined(
        study.feasible, "published_relative", [*_CELL, "method", "k_moments", "weighted"]
    )
    gap = table["mise_ratio"] - table["paper_mise"]
    close = gap.abs() <= np.where(table["n"] == 100, 0.06, 0.03)
    return table.assign(agrees=np.where(table["outlier"], gap <= 0, close))


def _markdown(table: pd.DataFrame) -> str:
    lines = [list(table.columns), ["---"] * table.shape[1], *table.fillna("").to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _scenario_table(rows: pd.DataFrame) -> str:
    flags = np.where(rows["outlier"], " o", "") + np.where(rows["agrees"], "", " !").astype(object)
    rows = rows.assign(
        cell=[
            f"{a:.2f} ({b:.2f})"
            for a, b in zip(rows["mise_ratio"], rows["paper_mise"], strict=True)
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


def report(study: Study) -> str:
    """Write both comparisons as Markdown, with the paper's figures in parentheses."""
    known, fitted = infeasible_beside_paper(study), feasible_beside_paper(study)
    over = fitted[fitted["k_moments"] > 3]
    regular = over[~over["outlier"]]
    groups = {
        "Infeasible MISE within 3%": known,
        "Relative MISE within 0.03 (0.06 at n = 100), four and five moments": regular,
        "The same, three moments": fitted[fitted["k_moments"] == 3],
        "Relative MISE no worse than printed, cells with outliers": over[over["outlier"]],
    }
    counts = [f"- {label}: {rows['agrees'].sum()} of {len(rows)}" for label, rows in groups.items()]
    shown = known[_CELL].assign(
        **{
            name.upper(): [
                f"{a:.1f} ({b:.1f})"
                for a, b in zip(known[name], known[f"paper_{name}"], strict=True)
            ]
            for name in ("isb", "ivar", "mise")
        }
    )
    parts = [
        f"{study.draws:,} draws a cell.",
        "\n".join(counts),
        "## With the true errors (times 100,000)",
    ]
    parts.append(_markdown(shown))
    for number, rows in fitted.groupby("scenario"):
        parts += [f"## Scenario {number}: MISE relative to the true errors", _scenario_table(rows)]
    parts.append("The paper's figure is in parentheses; o marks its outliers, and ! a miss.")
    return "\n\n".join(parts) + "\n"
