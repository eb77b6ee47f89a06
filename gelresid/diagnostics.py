"""Gathers what each diagnostic plot shows, and hands it over to be drawn."""

from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gelresid import checks, limits
from gelresid.curves import Density, DistributionFunction
from gelresid.distribution.target import Target
from gelresid.estimation.fit import Fit
from gelresid.exceptions import InputError
from gelresid.inference import profile, wald
from gelresid.inference.families import Law, fit_law
from gelresid.moments.specification import BuiltModel
from gelresid.report import plots

PANELS = ("density", "cdf", "qq", "probabilities", "residuals")


class _Panels:
    """The panels of one fit, sharing the estimates that they have in common."""

    def __init__(self, built: BuiltModel, fit: Fit, reference: Any) -> None:
        self.equation, self.fit, self.reference = built.equation, fit, reference

    @cached_property
    def target(self) -> Target:
        return Target.of(self.fit, self.equation.residual, "residual", True)

    @cached_property
    def law(self) -> Law:
        return fit_law(self.reference, self.target.sample, *self.target.sample.thinned())

    @property
    def law_label(self) -> str:
        return {"norm": "fitted normal"}.get(
            self.law.name, "fitted " * bool(self.law.params) + self.law.name
        )

    def _curves(self, ax: Axes, kind: Any, reference: Any) -> None:
        weighted = kind(self.target)
        points = weighted.plot(ax, color=plots.BLUE).lines[-1].get_xdata()
        plain = Target(self.fit, self.target.expression, self.target.values, "residual", False)
        unweighted = kind(plain, bandwidth=weighted.bandwidth)
        plots.add_comparisons(ax, points, unweighted(points), reference(points), self.law_label)

    def density(self, ax: Axes) -> None:
        self._curves(ax, Density, self.law.frozen.pdf)

    def cdf(self, ax: Axes) -> None:
        self._curves(ax, DistributionFunction, self.law.frozen.cdf)

    def qq(self, ax: Axes) -> None:
        sample = self.target.sample
        levels = np.cumsum(sample.probs) - sample.probs / 2
        tails = np.unique(np.geomspace(1, len(levels), 150).astype(int)) - 1
        shown = np.union1d(
            np.linspace(0, len(levels) - 1, 300).astype(int), [*tails, *(len(levels) - 1 - tails)]
        )
        shown = shown[sample.probs[shown] > 0]
        plots.draw_qq(ax, self.law.frozen.ppf(levels[shown]), sample.values[shown], self.law_label)

    def probabilities(self, ax: Axes) -> None:
        ratios = self.fit.row_probs / self.fit.sampling.base_probs
        plots.draw_probabilities(ax, ratios, self.equation.rows.index)

    def residuals(self, ax: Axes) -> None:
        fitted = (
            None if self.equation.model.right is None else self.equation.fitted(self.fit.params)
        )
        plots.draw_residuals(ax, fitted, self.target.values)


def plot_diagnostics(
    built: BuiltModel, fit: Fit, panel: str | None, ax: Axes | None, reference: Any
) -> Any:
    """Draw one panel and give its axes, or all that the model allows and give the figure."""
    panels = _Panels(built, fit, reference)
    if panel is not None:
        draw = getattr(panels, checks.choice(panel, PANELS, "panel"))
        draw(ax := plots.axes(ax))
        return ax
    if ax is not None:
        raise InputError(f"ax holds one panel: name it with panel=, from {checks.listing(PANELS)}.")
    names = PANELS if built.equation.has_residual else ("probabilities",)
    title = None if fit.convergence.converged else "The fit did NOT converge"
    figure, grid = plots.panel_grid(names, title)
    for name, each in grid.items():
        getattr(panels, name)(each)
    return figure


def plot_profile(fit: Fit, name: str, ax: Axes | None, values: Any, alpha: float) -> Axes:
    """Draw the likelihood ratio against one parameter."""
    limits.check_length(values, limits.MAX_STUDY_POINTS, "values", "Each one is a fit; give fewer.")
    position = fit.problem.parameters.position(name)
    values, statistics, ends, critical = profile.profile_curve(fit, position, values, alpha)
    parabola = ((values - fit.estimates[position]) / wald.standard_errors(fit)[position]) ** 2
    ax = plots.axes(ax)
    plots.draw_profile(ax, (values, statistics, parabola), ends, critical, (name, alpha))
    return ax
