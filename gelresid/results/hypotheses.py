"""The members of a result that test the moments and the parameters."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import pandas as pd

from gelresid import checks
from gelresid.arguments import known_keywords
from gelresid.formula.hypotheses import Restrictions
from gelresid.inference import overidentification, profile, restriction_tests, robust_sets, wald
from gelresid.inference.bootstrap import Bootstrap
from gelresid.inference.calibration import read_calibration
from gelresid.inference.first_stage import first_stage
from gelresid.inference.outcomes import ConfidenceSet, HypothesisTest
from gelresid.inference.resampling import resample
from gelresid.numerics.parallel import Seed
from gelresid.results.estimates import Estimates

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


class Hypotheses(Estimates):
    """Tests, confidence sets and the bootstrap."""

    # Tests of the moments

    @known_keywords()
    def overid_test(
        self,
        kind: str = "lr",
        subset: str | Iterable[str] | None = None,
        *,
        calibration: Literal["bootstrap", "bartlett"] | None = None,
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int | None = 1,
    ) -> HypothesisTest:
        """Test the overidentifying restrictions.

        Parameters
        ----------
        kind : {"lr", "lm", "j"}
        subset : str or list of str, optional
            The moments to test, taking the rest as true; by default, all.
        calibration : {"bootstrap", "bartlett"}, optional
            In place of chi-squared, refer the likelihood ratio to a wild bootstrap under the null,
            or to chi-squared scaled to that bootstrap's mean.
        reps, seed, n_jobs : int, optional
            The number of bootstrap draws, their seed, and the number of workers.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.overid_test(calibration="bootstrap", seed=0).reference
        '999 wild bootstrap draws'
        """
        chosen = read_calibration(calibration, reps, seed, n_jobs)
        return overidentification.overid_test(self._fit, kind, subset, chosen)

    def overid_tests(self) -> pd.DataFrame:
        """Give all three tests, as rows ``lr``, ``lm`` and ``j``."""
        tests = {kind: self.overid_test(kind) for kind in overidentification.KINDS}
        columns = ("statistic", "df", "pvalue")
        return pd.DataFrame({c: {k: getattr(t, c) for k, t in tests.items()} for c in columns})

    # Tests of the parameters

    def t_test(self, hypothesis: Restrictions) -> "ContrastResults":
        """Test restrictions such as ``"educ = 0"`` one by one, in statsmodels' contrast table."""
        from gelresid.report.contrasts import ContrastTable

        return ContrastTable(wald.t_test(self._fit, hypothesis))

    def wald_test(self, hypothesis: Restrictions) -> HypothesisTest:
        """Test linear restrictions such as ``"a = 2*b, c = 0"`` with the covariance matrix."""
        return wald.wald_test(self._fit, hypothesis)

    @known_keywords()
    def lr_test(
        self,
        hypothesis: Restrictions,
        *,
        calibration: Literal["bootstrap", "bartlett"] | None = None,
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int | None = 1,
    ) -> HypothesisTest:
        """Test linear restrictions by the rise in the criterion, infinite if none is feasible.

        Parameters
        ----------
        hypothesis : str, list, dict or matrix
            Such as ``"a = 2*b, c = 0"``.
        calibration, reps, seed, n_jobs : optional
            As in :meth:`overid_test`.

        Returns
        -------
        HypothesisTest
        """
        chosen = read_calibration(calibration, reps, seed, n_jobs)
        return restriction_tests.restriction_test(self._fit, hypothesis, "lr", chosen)

    def lm_test(self, hypothesis: Restrictions) -> HypothesisTest:
        """Test linear restrictions by the score at the restricted estimate."""
        return restriction_tests.restriction_test(self._fit, hypothesis, "lm")

    def ar_test(self, hypothesis: Restrictions) -> HypothesisTest:
        """Test restrictions and moments jointly, in a way robust to weak identification."""
        return restriction_tests.restriction_test(self._fit, hypothesis, "ar")

    def k_test(self, hypothesis: Restrictions) -> HypothesisTest:
        """Test restrictions by a score that is robust to weak identification."""
        return restriction_tests.restriction_test(self._fit, hypothesis, "k")

    @known_keywords()
    def profile_conf_int(
        self,
        names: str | Iterable[str] | None = None,
        alpha: float = 0.05,
        *,
        calibration: Literal["bootstrap", "bartlett"] | None = None,
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int | None = 1,
    ) -> pd.DataFrame:
        """Invert the likelihood ratio test.

        Parameters
        ----------
        names : str or list of str, optional
            The parameters; by default, all.
        alpha : float
        calibration, reps, seed, n_jobs : optional
            As in :meth:`overid_test`. The bootstrap is run under the null at each end.

        Returns
        -------
        DataFrame
            A row for each parameter, with the stretch around the estimate that is not rejected
            in columns 0 and 1. A side may be infinite.
        """
        chosen = read_calibration(calibration, reps, seed, n_jobs)
        wanted = self._names if names is None else checks.as_list(names)
        positions = [self._fit.problem.parameters.position(name) for name in wanted]
        intervals = profile.profile_intervals(self._fit, positions, checks.level(alpha), chosen)
        return pd.DataFrame(intervals, index=[self._names[i] for i in positions])

    def robust_conf_set(self, name: str, alpha: float = 0.05, test: str = "k") -> ConfidenceSet:
        """Invert the ``"k"`` or ``"ar"`` test; the set may be split, unbounded or empty."""
        position = self._fit.problem.parameters.position(name)
        return robust_sets.confidence_set(self._fit, position, alpha, test)

    def first_stage(self) -> pd.DataFrame:
        """Give the partial R-squared and robust F of the excluded instruments.

        There is a row for each endogenous regressor; for a nonlinear parameter the regressor is
        the residual's derivative.
        """
        return first_stage(self._fit)

    def bootstrap(self, reps: int = 999, *, seed: Seed = None, n_jobs: int | None = 1) -> Bootstrap:
        """Refit on samples drawn with the implied probabilities.

        A seed gives the same result for any ``n_jobs``, and on any joblib backend.
        """
        return Bootstrap(self._fit, resample(self._fit, reps, seed, n_jobs))
