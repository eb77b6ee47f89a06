"""Fit the model of share returns, and draw the README's figure to a PNG file."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gelresid import GELModel, datasets

res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
print(res.summary())
print(res.get_prediction({"market": [-10, 5]}))

figure = Figure(figsize=(10, 3.6), layout="constrained")
curves, widths = figure.subplots(1, 2)
for weighted, colour in ((False, "#D55E00"), (True, "#0072B2")):
    cdf = res.residual_cdf(np.linspace(-4, 4, 161), weighted=weighted)
    cdf.plot(curves, color=colour)
    band = cdf.conf_band(seed=0)
    widths.plot(band.upper - band.lower, color=colour, label=curves.lines[-1].get_label())
widths.set(xlabel="residual", ylabel="width of the 95% band", ylim=(0, None))
widths.spines[["top", "right"]].set_visible(False)
widths.legend(frameon=False, fontsize="small", loc="lower center")
path = Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path, dpi=110)
print(f"\nWrote {path}")
