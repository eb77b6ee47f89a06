"""Tests of a treatment that few clusters receive, with unit and period effects absorbed."""

import re

import numpy as np
import pandas as pd

from gelresid import GELModel
from tests.studies import harness

# Clusters, and how many of them are treated.
DESIGNS = [(40, 1), (40, 2), (40, 3), (40, 4), (40, 5), (40, 8), (10, 3), (6, 3)]


def sample(seed, clusters, treated):
    """Draw 8 periods of skewed errors with a random walk in them; the treatment does nothing."""
    rng = np.random.default_rng([seed, clusters, treated, 19])
    unit, period = np.divmod(np.arange(clusters * 8), 8)
    walk = rng.normal(size=(clusters, 8)).cumsum(axis=1).ravel()
    outcome = rng.chisquare(4, len(unit)) / 3 + walk / 3
    treatment = 1.0 * (unit < treated) * (period > 3)
    return pd.DataFrame({"id": unit, "t": period, "d": treatment, "y": outcome})


def draw(seed, clusters, treated):
    """Give the effective number of clusters if it is warned of, and two p-values."""
    result = GELModel("y ~ d", sample(seed, clusters, treated), absorb="id + t", groups="id").fit(
        "cue"
    )
    notes = " ".join(result.summary().notes)
    count = re.search(r"clusters is low for 'd' \(([\d.]+)\)", notes)
    options = {"calibration": "bootstrap", "reps": 99, "seed": seed}
    named = "no call here" not in notes
    calibrated = result.lr_test("d = 0", **options).pvalue if named else np.nan
    return float(count[1]) if count else np.nan, result.pvalues["d"], calibrated


if __name__ == "__main__":
    rows = []
    for design in DESIGNS:
        counts, wald, calibrated = harness.simulate(draw, harness.draws(1000), *design).T
        rates = harness.percent([np.mean(wald <= 0.05), np.mean(calibrated <= 0.05)])
        count = "no warning" if np.isnan(counts[0]) else counts[0]
        rows.append(
            [*design, count, rates[0], "not named" if np.isnan(calibrated[0]) else rates[1]]
        )
    harness.show(["clusters", "treated", "effective number", "Wald", "calibrated LR"], rows)
