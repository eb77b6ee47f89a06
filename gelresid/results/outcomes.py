"""The members of a result that carry the residuals' distribution to the outcome."""

from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from gelresid import checks
from gelresid.arguments import Ends, known_keywords
from gelresid.data.frames import Data
from gelresid.display import probability
from gelresid.distribution.edges import read_support
from gelresid.distribution.target import Target
from gelresid.exceptions import DataWarning, warn
from gelresid.formula.outcome import Outcome
from gelresid.formula.prediction import complete_rows, new_table
from gelresid.inference.independence import dependence_of, independence_test
from gelresid.inference.instrumented import instrumentation
from gelresid.inference.outcomes import HypothesisTest
from gelresid.moments.specification import BuiltModel
from gelresid.numerics.parallel import Seed
from gelresid.prediction.effects import Effects
from gelresid.prediction.quadrature import Quadrature
from gelresid.prediction.rows import PredictedRows, ResidualLaw, describe_outside
from gelresid.prediction.smearing import count_outside, joint_covariance
from gelresid.results.distributions import Distributions
from gelresid.results.margins import MarginalEffects
from gelresid.results.prediction import Prediction

# A warning that comes unasked should seldom be a false alarm.
_WARNING_LEVEL = 0.01


class Outcomes(Distributions):
    """Predictions and marginal effects, and the test of what they assume."""

    def _outcome(
        self, built: BuiltModel, wanted: str | None, given: Collection[str] | None = None
    ) -> Outcome:
        fit = self._fit
        fit.require_converged("A prediction or marginal effect")
        return Outcome.of(built.equation, (fit.params, fit.regular.params), wanted, given)

    def _doubts(
        self, built: BuiltModel, target: Target, at_stake: str | None, outside: str | None
    ) -> dict[str, str]:
        """Warn of what the data say against a prediction, and give all the notes on it."""
        target.check_variance_theory()
        doubts = {"range": outside}
        if at_stake and (p := dependence_of(built, target, True).quick_pvalue()) < _WARNING_LEVEL:
            doubts["independence"] = (
                f"The residuals do not look independent of the instruments (p = {probability(p)}), "
                f"which {at_stake} assume. See independence_test(); a model of their spread, such "
                "as '(y - linear(x))/exp(linear(0 + x, name=\"s\")) ~ 0', may mend it."
            )
        notes = {label: text for label, text in doubts.items() if text}
        for text in notes.values():
            warn(text, DataWarning)
        if (roles := instrumentation(built)) and roles.instrumented:
            notes["instrumented"] = (
                f"{checks.listing(roles.instrumented)}, so this describes an intervention that "
                "sets the regressors, and not the rows that happen to have those values."
            )
        return notes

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

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            As in :meth:`predict`; by default, the fitted rows. It need not have the outcome.
        outcome : str, optional
            The column to predict, if the left side has several; or a larger part of that side.
        weighted, bandwidth, support : optional
            As in :meth:`residual_cdf`. The last two do not affect the mean.
        equation : str, optional
            In a system, the equation that is meant.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``summary_frame()``, ``quantile()``, ``cdf()``,
            ``density()`` and ``plot()``.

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
        target = self._residual(equation, checks.flag(weighted, "weighted"))
        read_support(support, target)
        law = ResidualLaw(target, bandwidth, support)
        if table is None:
            index, evaluator = own.rows.index, own.evaluator.at(own.rows.positions)
            rows = PredictedRows(law, found, evaluator, np.arange(len(index)))
        else:
            index, evaluator = table.frame.index, complete_rows(own, found.tree, table)
            rows = PredictedRows(law, found, evaluator, evaluator.rows)
        outside = describe_outside(target, rows.transformation, rows.outside)
        for note in evaluator.notes or ():
            warn(note, DataWarning)
        at_stake = "all but the means" if found.is_linear else "these predictions"
        return Prediction(rows, index, self._doubts(built, target, at_stake, outside))

    @known_keywords()
    def get_margeff(
        self,
        at: str | Mapping[str, object] = "overall",
        *,
        outcome: str | None = None,
        weighted: bool = True,
        equation: str | None = None,
    ) -> MarginalEffects:
        """Estimate each variable's effect on the outcome's mean, through all terms that use it.

        A number is differentiated. A factor or boolean changes from its reference level to each
        other one.

        Parameters
        ----------
        at : {"overall", "mean"} or dict
            Average over the fitted rows; or hold the numbers at their means; or hold some
            variables at values. What is not held is averaged over, and held values count as known.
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
        """
        found = self._outcome(built := self._built.pick(equation), outcome)
        target = self._residual(equation, checks.flag(weighted, "weighted"))
        effects = Effects(Quadrature(target), found, at)
        listed = effects.compute()
        covariance = joint_covariance(target, [effect.average for effect in listed])
        outside = describe_outside(
            target, effects.baseline, count_outside(target, effects.baseline)
        )
        doubts = self._doubts(built, target, None if found.is_linear else "these effects", outside)
        return MarginalEffects(found.label, listed, covariance, effects.describe() | doubts)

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
        self._built.equation.require_unswept("The test of independence")
        dependence = dependence_of(self._built.pick(equation), self._residual(equation))
        return independence_test(dependence, reps, seed, n_jobs)
