"""Gathers what each diagnostic plot shows, and hands it over to be drawn."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gelresid import checks, limits
from gelresid.curves import Density, DistributionFunction
from gelresid.data import columns
from gelresid.distribution.target import Target
from gelresid.estimation.fit import Fit
from gelresid.exceptions import InputError
from gelresid.inference import profile, wald
from gelresid.inference.parametric_fit import Law, fit_law
from gelresid.moments.specification import BuiltModel
from gelresid.numerics.arrays import FloatArray
from gelresid.report import plots
from gelresid.report.point_labels import label_text

PANELS = ("density", "cdf", "qq", "probabilities", "residuals")
_LABELLED = 5


class _Panels:
    """The panels of one fit, sharing the estimates that they have in common."""

    def __init__(self, built: BuiltModel, fit: Fit, reference: Any) -> None:
        self.equation, self.fit, self.reference = built.equation, fit, reference

    @cached_property
    def target(self) -> Target:
        return Target.of_residual(self.fit, self.equation, True)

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
        plain = replace(self.target, weighted=False)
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

    @property
    def order(self) -> tuple[FloatArray, str]:
        """Give each row's place along an axis, which for a smoothed series is that in time."""
        sampling = self.fit.sampling
        label = "row number" if sampling.order is None else "row number, in time order"
        return sampling.periods.astype(float), label

    def probabilities(self, ax: Axes) -> None:
        # Smoothing puts the end rows in fewer windows, so they start with less than the others.
        ordinary = self.fit.sampling.row_probs(self.fit.plain_probs)
        ratios = self.fit.row_probs / ordinary
        gaps = np.abs(np.log(ratios) if plots.is_spread_out(ratios) else ratios - 1)
        # An end row's ratio also averages fewer windows, so it counts for only its share of them.
        gaps *= ordinary / self.fit.sampling.base_probs
        plots.draw_probabilities(ax, self.order, ratios, self._furthest(gaps))

    def _furthest(self, gaps: FloatArray) -> dict[int, object]:
        """Name the rows with the largest gaps: one of a cluster, and one of a smoothing window."""
        sampling, rows = self.fit.sampling, self.equation.rows
        labels, places, reach = rows.index, sampling.periods, 0
        clusters = self.equation.evaluator.table.clusters if sampling.clustered else None
        if clusters is not None:
            labels = pd.Index(columns.take(clusters, rows.positions))
            places = pd.factorize(labels)[0]
        elif sampling.smoothing is not None:
            reach = len(sampling.smoothing.taps()) - 1
        named: dict[int, object] = {}
        while len(named) < _LABELLED and gaps.max() > 1e-6:
            row = int(gaps.argmax())
            label = labels[row : row + 1].tolist()[0]
            named[row] = label if clusters is None else f"cluster {label_text(label)}"
            gaps = np.where(np.abs(places - places[row]) <= reach, 0.0, gaps)
        return named

    def residuals(self, ax: Axes) -> None:
        fitted = (
            None
            if self.equation.model.right is None
            else self.equation.fitted(self.fit.written_params)
        )
        plots.draw_residuals(ax, fitted, self.target.values, self.order)


def plot_diagnostics(
    built: BuiltModel, fit: Fit, panel: str | None, ax: Axes | None, reference: Any
) -> Any:
    """Draw one panel and give its axes, or all that the model allows and give the figure."""
    panels = _Panels(built, fit, reference)
    if panel is not None:
        draw = getattr(panels, checks.choice(panel, PANELS, "panel"))
        draw(ax := plots.axes(ax))
        if not fit.convergence.converged:
            plots.mark_failed(ax)
        return ax
    if ax is not None:
        raise InputError(f"ax holds one panel: name it with panel=, from {checks.listing(PANELS)}.")
    names = PANELS if built.equation.has_residual else ("probabilities",)
    title = None if fit.convergence.converged else plots.NOT_CONVERGED
    figure, grid = plots.panel_grid(names, title)
    for name, each in grid.items():
        getattr(panels, name)(each)
        # The figure's own title says whether the fit failed.
        each.set_title("", loc="right")
    return figure


def plot_profile(fit: Fit, name: str, ax: Axes | None, values: Any, alpha: float) -> Axes:
    """Draw the likelihood ratio against one parameter."""
    limits.check_length(values, limits.MAX_STUDY_POINTS, "values", "Each one is a fit; give fewer.")
    position = fit.problem.parameters.position(name)
    if values is not None:
        values = _profile_values(values)
    values, statistics, ends, critical = profile.profile_curve(fit, position, values, alpha)
    centre, error = fit.estimates[position], wald.standard_errors(fit)[position]
    near = (centre + error * np.linspace(-8, 8, 401)).clip(values[0], values[-1])
    grid = np.union1d(near, np.linspace(values[0], values[-1], 400))
    parabola = grid, ((grid - centre) / error) ** 2
    ax = plots.axes(ax)
    plots.draw_profile(ax, (values, statistics), parabola, ends, critical, (name, alpha))
    return ax


def _profile_values(values: Any) -> FloatArray:
    listed = np.ravel(np.asarray(values, dtype=object)).tolist()
    if not listed:
        raise InputError("values is empty. Give some values of the parameter, or leave it out.")
    return np.array([checks.finite(value, "Each of values") for value in listed])
