"""Draw the figure of gel.md, beside this file."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gelresid import GELModel, datasets

shares = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
wages = GELModel("lwage ~ exper | educ | motheduc + fatheduc", datasets.load("mroz")).fit()

figure = Figure(figsize=(10, 6), layout="constrained")
titles = ("Returns: a zero mean is imposed", "Wages: a spare instrument")
for res, title, (top, bottom) in zip((shares, wages), titles, figure.subplots(2, 2).T, strict=True):
    top.scatter(res.resid, res.nobs * res.implied_probs, 8, "#0072B2", linewidths=0)
    top.axhline(1, color="black", linestyle=":")
    top.set(title=title, ylabel="implied probability × n", ylim=(0.6, 1.4))
    points = np.linspace(res.resid.min(), res.resid.max(), 200)
    for weighted, line, colour in ((True, "-", "#0072B2"), (False, "--", "#D55E00")):
        errors = res.residual_cdf(points, weighted=weighted).bse
        bottom.plot(
            points, errors, line, color=colour, label="weighted" if weighted else "equal weights"
        )
    bottom.set(xlabel="residual", ylabel="standard error of the c.d.f.", ylim=(0, 0.028))
    bottom.legend(frameon=False, fontsize="small")
    for ax in (top, bottom):
        ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
