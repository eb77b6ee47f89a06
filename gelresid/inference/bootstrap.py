"""Intervals and tests from bootstrap replicates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.display import Card, probability
from gelresid.estimation.fit import Fit
from gelresid.exceptions import InputError
from gelresid.inference.overidentification import KINDS, NULL, overid_statistic
from gelresid.inference.resampling import Replicates
from gelresid.inference.results import HypothesisTest, resampled_pvalue


class Bootstrap(Card):
    """Refits on samples drawn with the implied probabilities.

    Attributes
    ----------
    reps : int
    failures : int
        The number of resamples that could not be fitted.
    """

    def __init__(self, fit: Fit, replicates: Replicates) -> None:
        self._fit, self._replicates = fit, replicates
        self.reps, self.failures = len(replicates.statistics), replicates.failures

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, one row for each resample; NaN if it failed or does not determine one."""
        names = list(self._fit.problem.parameters.names)
        return pd.DataFrame(self._replicates.params, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give equal-tailed studentised intervals, in a frame like the result's ``conf_int``.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each parameter, with the ends in columns 0 and 1.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> low, high = res.bootstrap(199, seed=0).conf_int().loc["exper"]
        >>> round(low, 2), round(high, 2)
        (0.01, 0.02)
        """
        fit, draws = self._fit, self._replicates
        usable = ~np.isnan(draws.statistics[:, 0])
        if (usable.sum() + 1) * checks.level(alpha) < 2 - 1e-9:
            raise InputError(
                f"{checks.counted(usable.sum(), 'successful resample')} cannot give an interval "
                f"at alpha={alpha}. Use at least {int(np.ceil(2 / alpha)) - 1}."
            )
        basis, terms = fit.problem.parameters.jacobian(fit.params), fit.plain
        if fit.quantile_variance is not None:
            # The estimate must be studentised as the resamples are, by the moments' own Jacobian.
            terms = replace(terms, jacobian=fit.units.jacobian(fit.plain_probs))
        variances = (basis @ terms.sigma @ basis.T).diagonal().clip(0)
        errors = np.sqrt(variances / fit.sampling.effective_size)
        errors[[*fit.region.fixed, *fit.held, *fit.problem.cluster_effects]] = np.nan
        with np.errstate(all="ignore"):
            ratios = (draws.params[usable] - fit.estimates) / draws.errors[usable]
            # A resample whose Jacobian lacks rank has, in the limit, an infinite standard error.
            ratios = np.where(np.isfinite(ratios), ratios, 0.0)
        # A resample that leaves a parameter undetermined says nothing about it.
        lost = np.isnan(draws.params[usable])
        ratios[lost & ~lost.all(axis=0)] = np.nan
        tails = np.nanquantile(ratios, [1 - alpha / 2, alpha / 2], axis=0, method="weibull")
        return pd.DataFrame((fit.estimates - tails * errors).T, index=list(self.params.columns))

    def overid_test(self, kind: str = "lr") -> HypothesisTest:
        """Test the overidentifying restrictions against the resamples' statistics.

        Parameters
        ----------
        kind : {"lr", "lm", "j"}

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> res.bootstrap(99, seed=0).overid_test().reference
        '99 bootstrap draws'
        """
        kind = checks.choice(kind, KINDS, "kind")
        statistic, df = overid_statistic(self._fit, kind, plain=True), self._fit.df_overid
        draws = self._replicates.statistics[:, list(KINDS).index(kind)]
        pvalue, reference = resampled_pvalue(statistic, draws)
        name = f"{KINDS[kind]} test of overidentification"
        return HypothesisTest(name, NULL, statistic, df, pvalue if df else np.nan, reference)

    def _card(self) -> tuple[str, dict[str, str]]:
        facts = {"resamples": f"{self.reps:,}", "failures": f"{self.failures:,}"}
        if self._fit.df_overid:
            facts["overidentification p-value"] = probability(self.overid_test().pvalue)
        return "Bootstrap with implied probabilities", facts
