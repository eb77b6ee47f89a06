"""The facts about a fit that a summary states, and notes on those that are doubtful."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gelresid import checks
from gelresid.display import number, p_statement
from gelresid.estimation.fit import Fit
from gelresid.estimation.leverage import describe_few_rows
from gelresid.inference.first_stage import first_stage, with_first_stages
from gelresid.inference.instrumented import Instrumentation, instrumentation
from gelresid.inference.overidentification import overid_test
from gelresid.inference.reliability import caution, effective_share
from gelresid.moments.gradient import Gradient
from gelresid.moments.quantile import scores_of
from gelresid.moments.quantile_score import QuantileScore
from gelresid.moments.specification import BuiltModel, in_equation
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Review:
    """A fit, with the spread of its probabilities, each of a single row, and its notes."""

    built: BuiltModel
    fit: Fit
    least: float
    greatest: float
    effective_size: float
    notes: list[str]
    instrumentation: Instrumentation | None


def reviewed(built: BuiltModel, fit: Fit) -> Review:
    """Look a fit over."""
    shares = _row_shares(fit)
    probs = shares / (1.0 if fit.sampling.copies is None else fit.sampling.copies)
    notes = [*built.notes, *built.remarks, *fit.notes, *_settings(fit)]
    roles = instrumentation(built)
    for name, own in (built.members or {"": built}).items():
        notes += _factors_as_instruments(name, own, instrumentation(own) if name else roles)
    if fit.convergence.converged:
        cautions = filter(None, [caution(fit), describe_few_rows(fit)])
        notes += [*cautions, *_probabilities(fit), *_evidence(fit)]
    else:
        notes.insert(0, f"{fit.convergence.message} The numbers above are not estimates.")
    size = 1 / float(probs @ shares)
    return Review(built, fit, float(probs.min()), float(probs.max()), size, notes, roles)


def _factors_as_instruments(
    name: str, built: BuiltModel, roles: Instrumentation | None
) -> list[str]:
    if not (roles and roles.instrumented and roles.by_factors and built.equation.model.lists_all):
        return []
    note = (
        f"What follows '|' is a list of instruments, so {checks.listing(roles.excluded)} "
        f"instruments {checks.listing(roles.instrumented)}. For fixed effects, put the factor "
        "among the regressors, or in absorb=."
    )
    return [in_equation(name, note)]


def _row_shares(fit: Fit) -> FloatArray:
    """Give the rows' probabilities, net of the lower weight of a smoothed series' end rows."""
    sampling = fit.sampling
    if sampling.lr_scale == 1:
        return fit.row_probs
    shares = fit.row_probs / sampling.row_probs(fit.plain_probs) * sampling.base_probs
    return shares / shares.sum()


def _settings(fit: Fit) -> list[str]:
    notes = []
    if fit.sampling.smoothing and fit.sampling.lr_scale != 1:
        notes.append(
            "The least and greatest probability and the effective size show the reweighting alone. "
            "In implied_probs the end rows also weigh less, as they lie in fewer windows."
        )
    if lines := fit.region.describe():
        notes.append(f"Imposed, not estimated: {', '.join(lines)}.")
        if any(isinstance(block, Gradient) for block in fit.problem.blocks):
            notes.append(
                "Every derivative in gradient() remains a moment, so this is not restricted least "
                "squares. For that, write the restriction into the formula."
            )
    for name, score in scores_of(fit.problem).items():
        if score.bandwidth and score.plug_in:
            notes.append(
                in_equation(name, _bandwidth(score, score.bandwidth * score.scale(fit.params)))
            )
    if own := fit.problem.cluster_effects:
        notes.append(
            "Clustering can give no standard error to the effects of the clusters themselves: "
            f"{checks.listing((fit.problem.parameters.names[i] for i in own), 3)}."
        )
    if fit.method.adjust:
        notes.append(
            "The implied probabilities leave out the observation that adjustment adds, so they "
            "satisfy the moments only roughly."
        )
    if fit.first_step is not None and not fit.two_stage:
        notes.append("The first step of GMM was CUE, as two-stage least squares does not apply.")
    return notes


def _bandwidth(score: QuantileScore, typical: float) -> str:
    text = f"The quantile's moments have a bandwidth of {number(typical)}"
    if score.spreads is not None and np.ptp(score.spreads):
        low, high = typical * score.spreads.min(), typical * score.spreads.max()
        text += f" on average, and from {number(low)} to {number(high)} as the spread varies"
    if score.by_density:
        return f"{text}. Standard errors use an estimate of each row's density at the quantile."
    wider = score.plug_in or 0.0
    return f"{text}." + f" Standard errors use {number(wider)}." * (typical < wider)


def _probabilities(fit: Fit) -> list[str]:
    notes = []
    copies = 1 if fit.sampling.copies is None else fit.sampling.copies
    if negative := int(((fit.row_probs < 0) * copies).sum()):
        notes.append(
            f"The implied probability is negative in {checks.counted(negative, 'row')}. Densities "
            "and distribution functions correct for that unless proper=False."
        )
    share = effective_share(fit)
    if share < 0.5:
        notes.append(
            f"The implied probabilities are very uneven, worth {share:.0%} of the sample. See "
            "which rows they favour with plot_diagnostics('probabilities')."
        )
    return notes


def _efficiency(fit: Fit) -> float:
    """Give a quantile's efficiency beside the mean's for normal errors, which scales its F."""
    if not (levels := {score.level for score in scores_of(fit.problem).values()}):
        return 1.0
    (level,) = levels
    squared_density = np.exp(-(special.ndtri(level) ** 2)) / (2 * np.pi)
    return float(squared_density / (level * (1 - level)))


def _evidence(fit: Fit) -> list[str]:
    notes = []
    if (pvalue := overid_test(fit, "lr").pvalue) < 0.05:
        robust = fit.method.cov_type == "misspecified"
        notes.append(
            f"The overidentifying restrictions are rejected ({p_statement(pvalue)}), so the "
            f"model is in doubt. The {'' if robust else 'standard errors and '}weighted "
            "distributions assume that they hold."
        )
    # Extra moments may identify what the instruments do not.
    if with_first_stages(fit.problem) and len(fit.problem.equation_blocks) == len(
        fit.problem.parts
    ):
        strength = first_stage(fit)["f_statistic"]
        if len(weak := strength[np.nan_to_num(strength) * _efficiency(fit) < 10]):
            less = ", of which a quantile uses only a part" * bool(scores_of(fit.problem))
            notes.append(
                f"The instruments may be weak for {checks.listing(weak.index)} (first-stage F = "
                f"{number(weak.min(), 2)}{less}). Prefer robust_conf_set() to the Wald interval."
            )
    return notes
