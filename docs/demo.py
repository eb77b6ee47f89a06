"""Fit the wealth model, print its summary, and draw the residuals' distribution to a PNG file."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from gelresid import GELModel, datasets

data = datasets.load("wealth")
formula = "asinh(theta*nettfa)/theta ~ inc | poly(inc, 4)"
res = GELModel(formula, data, params={"theta": 0.1}).fit()
print(res.summary())

figure = Figure(figsize=(10, 3.6), layout="constrained")
for panel, ax in zip(("density", "cdf"), figure.subplots(1, 2), strict=True):
    res.plot_diagnostics(panel, ax)
path = Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path, dpi=110)
print(f"\nWrote {path}")
