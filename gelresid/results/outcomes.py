"""The members of a result that answer on the outcome's own scale."""

from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from gelresid import checks
from gelresid.arguments import Ends, known_keywords
from gelresid.data.frames import Data
from gelresid.display import p_statement
from gelresid.distribution.edges import read_support
from gelresid.distribution.target import Target
from gelresid.estimation.fit import Fit
from gelresid.estimation.leverage import rests_on_cluster_effects
from gelresid.exceptions import DataWarning, warn
from gelresid.expressions.transformation import Transformation
from gelresid.formula.outcome import Outcome
from gelresid.formula.prediction import complete_rows, new_table
from gelresid.inference.independence import dependence_of, independence_test, require_own_rows
from gelresid.inference.instrumented import instrumentation
from gelresid.inference.results import HypothesisTest
from gelresid.moments.specification import BuiltModel
from gelresid.numerics.arrays import IntArray
from gelresid.numerics.parallel import Seed
from gelresid.prediction.effects import METHODS, Effects
from gelresid.prediction.quadrature import Quadrature
from gelresid.prediction.quantile import FittedQuantile
from gelresid.prediction.rows import QuantileRows, ResidualLaw, SmearedRows, describe_outside
from gelresid.prediction.smearing import SmearedMean, count_outside
from gelresid.results.distributions import Distributions
from gelresid.results.margins import MarginalEffects
from gelresid.results.prediction import Prediction

# A warning that comes unasked should seldom be a false alarm.
_WARNING_LEVEL = 0.01
_NO_ERRORS = (
    "{} rest on effects of the clusters themselves, to which clustering can give no standard "
    "error. Fit without groups to have one."
)


def _smearing_doubts(
    built: BuiltModel,
    target: Target,
    transformation: Transformation,
    outside: IntArray,
    at_stake: str | None,
) -> dict[str, str]:
    """Say what speaks against giving some rows all of the residuals."""
    target.check_variance_theory()
    doubts = {"range": describe_outside(target, transformation, outside)}
    if at_stake and (p := dependence_of(built, target, True).quick_pvalue()) < _WARNING_LEVEL:
        doubts["independence"] = (
            f"The residuals do not look independent of the instruments ({p_statement(p)}), "
            f"which {at_stake} assume. See independence_test(); a model of their spread, such "
            "as '(y - linear(x))/exp(linear(0 + x, name=\"s\")) ~ 0', may mend it."
        )
    return {label: text for label, text in doubts.items() if text}


def _notes(built: BuiltModel, doubts: dict[str, str]) -> dict[str, str]:
    """Warn of the doubts about a prediction, and give all the notes on it."""
    for text in doubts.values():
        warn(text, DataWarning)
    if not (roles := instrumentation(built)) or not roles.instrumented:
        return doubts
    return doubts | {
        "instrumented": f"{checks.listing(roles.instrumented)}, so this describes an intervention "
        "that sets the regressors, and not the rows that happen to have those values."
    }


class Outcomes(Distributions):
    """Predictions and marginal effects, and the test of what they assume."""

    @property
    def _predicting(self) -> Fit:
        self._fit.require_converged(wanted := "A prediction or marginal effect")
        return self._fit.written(wanted)

    def _outcome(
        self, built: BuiltModel, wanted: str | None, given: Collection[str] | None = None
    ) -> Outcome:
        fit = self._predicting
        return Outcome.of(built.equation, (fit.params, fit.regular.params), wanted, given)

    @known_keywords()
    def get_prediction(
        self,
        newdata: Data | ArrayLike | None = None,
        *,
        outcome: str | None = None,
        weighted: bool = True,
        bandwidth: float | str = "auto",
        support: Ends | None = None,
        equation: str | None = None,
    ) -> Prediction:
        """Estimate the outcome's mean and distribution in some rows, on its own scale.

        The residual is inverted in the outcome, and its weighted distribution is carried through;
        the mean is Duan's smearing estimate. That assumes that the residual is independent of the
        regressors, and a warning says when a quick form of :meth:`independence_test` rejects
        at 1%.

        After a quantile regression it estimates that quantile alone: the outcome whose residual is
        zero. That needs no independence.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            As in :meth:`predict`; by default, the fitted rows. It need not have the outcome.
        outcome : str, optional
            The column to predict, if the left side has several; or a larger part of that side.
        weighted, bandwidth, support : optional
            As in :meth:`residual_cdf`. The last two do not affect the mean, and none affects a
            quantile regression.
        equation : str, optional
            In a system, the equation that is meant.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``summary_frame()``, ``quantile()``, ``cdf()``,
            ``density()`` and ``plot()``. After a quantile regression, with ``predicted``, ``se``,
            ``summary_frame()`` and ``plot()``.

        Raises
        ------
        UnsupportedError
            If the residual is not a monotone function of one outcome.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction({"educ": [12]}).predicted_mean.round(2).tolist()
        [3.76]
        """
        own = (built := self._built.pick(equation)).equation
        table = None if newdata is None else new_table(own, self._labelled(newdata))
        found = self._outcome(built, outcome, None if table is None else table.names)
        weighted = checks.flag(weighted, "weighted")
        if table is None:
            index, evaluator = own.rows.index, own.evaluator.at(own.rows.positions)
            places: IntArray = np.arange(len(index))
        else:
            index, evaluator = table.frame.index, complete_rows(own, found.tree, table)
            places = evaluator.rows
        rows: QuantileRows | SmearedRows
        if (level := built.specification.quantile) is not None:
            rows = QuantileRows(
                found, evaluator, places, FittedQuantile(self._predicting, found, level)
            )
            doubts = rows.quantile.doubts(rows.transformation)
        else:
            read_support(support, target := self._residual(equation, weighted))
            rows = SmearedRows(found, evaluator, places, ResidualLaw(target, bandwidth, support))
            at_stake = "all but the means" if found.is_linear else "these predictions"
            doubts = _smearing_doubts(built, target, rows.transformation, rows.outside, at_stake)
        for note in evaluator.notes or ():
            warn(note, DataWarning)
        if own_effects := bool(self._fit.problem.cluster_effects):
            doubts["errors"] = _NO_ERRORS.format("These predictions")
        return Prediction(rows, index, _notes(built, doubts), has_errors=not own_effects)

    @known_keywords()
    def get_margeff(
        self,
        at: str | Mapping[str, object] = "overall",
        method: str = "dydx",
        *,
        outcome: str | None = None,
        weighted: bool = True,
        equation: str | None = None,
    ) -> MarginalEffects:
        """Estimate each variable's effect on the outcome's mean, through all terms that use it.

        A number is differentiated. A factor or boolean changes from its reference level to each
        other one. After a quantile regression the effects are on that quantile.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"} or dict
            Average over the fitted rows; or hold the numbers at their means, their medians or zero;
            or hold some variables at values. What is not held is averaged over, and held values
            count as known.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative dy/dx, the elasticity d(ln y)/d(ln x), or the semi-elasticities
            dy/d(ln x) and d(ln y)/dx. Each is taken row by row, and then averaged. A level has no
            logarithm, so ``"eyex"`` and ``"dyex"`` leave factors and booleans out.
        outcome, weighted, equation : optional
            As in :meth:`get_prediction`.

        Returns
        -------
        MarginalEffects
            With ``margeff``, ``margeff_se``, ``summary_frame()`` and ``summary()``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_margeff(at={"educ": 16}).margeff.round(2).to_dict()
        {'educ': 0.63}
        >>> res.get_margeff(method="eyex").margeff.round(2).to_dict()
        {'educ': 1.38}
        """
        found = self._outcome(built := self._built.pick(equation), outcome)
        method = checks.choice(method, METHODS, "method")
        weighted = checks.flag(weighted, "weighted")
        if (level := built.specification.quantile) is not None:
            effects = Effects(
                quantile := FittedQuantile(self._predicting, found, level), found, at, method
            )
            listed, doubts = effects.compute(), quantile.doubts(effects.baseline)
        else:
            target = self._residual(equation, weighted)
            effects = Effects(SmearedMean(Quadrature(target), found.is_linear), found, at, method)
            listed, at_stake = effects.compute(), None if found.is_linear else "these effects"
            outside = count_outside(target, effects.baseline)
            doubts = _smearing_doubts(built, target, effects.baseline, outside, at_stake)
        lacking = rests_on_cluster_effects(
            self._predicting, [each.average.gradient for each in listed]
        )
        if lacking.any():
            names = checks.listing(np.array([each.name for each in listed])[lacking], 3)
            doubts["errors"] = _NO_ERRORS.format(f"The effects of {names}")
        notes = effects.describe() | _notes(built, effects.doubts | doubts)
        return MarginalEffects(effects, listed, notes, lacking)

    @known_keywords()
    def independence_test(
        self,
        *,
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int | None = 1,
        equation: str | None = None,
    ) -> HypothesisTest:
        """Test whether the residuals' distribution depends on the instruments.

        It looks for a change in their location, spread, skewness or tails, and allows for the
        estimated parameters and for weights, clusters and smoothing.

        Parameters
        ----------
        reps, seed, n_jobs : int, optional
            The number of bootstrap draws, their seed, and the number of workers.
        equation : str, optional
            In a system, the equation that is meant.

        Returns
        -------
        HypothesisTest
            Its ``details`` give the share of the statistic that each of the four makes.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("faminc ~ educ", datasets.load("mroz")).fit()
        >>> res.independence_test(seed=0).pvalue < 0.01
        True
        """
        require_own_rows(built := self._built.pick(equation))
        dependence = dependence_of(built, self._residual(equation))
        return independence_test(dependence, reps, seed, n_jobs)
