"""The members of a result that test the moments and the parameters."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Literal, overload

import pandas as pd

from gelresid import checks
from gelresid.arguments import known_keywords
from gelresid.formula.hypotheses import Restrictions
from gelresid.inference import overidentification, profile, restriction_tests, robust_sets, wald
from gelresid.inference.bootstrap import Bootstrap
from gelresid.inference.calibration import read_calibration
from gelresid.inference.first_stage import first_stage
from gelresid.inference.nonlinear_combinations import Estimate, EstimateTable, estimate_functions
from gelresid.inference.resampling import resample
from gelresid.inference.results import ConfidenceSet, HypothesisTest
from gelresid.inference.serial import serial_test
from gelresid.numerics.parallel import Seed
from gelresid.results.estimates import Estimates

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


class Hypotheses(Estimates):
    """Tests, functions of the parameters, confidence sets and the bootstrap."""

    # Tests of the moments

    @known_keywords()
    def overid_test(
        self,
        kind: str = "lr",
        subset: str | Iterable[str] | None = None,
        *,
        calibration: Literal["bootstrap", "bartlett"] | None = None,
        reps: int | None = None,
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
            In place of chi-squared, refer the statistic to a wild bootstrap under the null,
            or to chi-squared scaled to that bootstrap's mean.
        reps, seed, n_jobs : int, optional
            The number of bootstrap draws, by default 999; their seed; and the number of workers.
            Without ``calibration`` they have no use, and bring a warning.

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
        """Give all three tests, as rows ``lr``, ``lm`` and ``j``.

        Returns
        -------
        DataFrame
            With the columns ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> res.overid_tests()["df"].to_dict()
        {'lr': 1, 'lm': 1, 'j': 1}
        """
        tests = {kind: self.overid_test(kind) for kind in overidentification.KINDS}
        columns = ("statistic", "df", "pvalue")
        return pd.DataFrame({c: {k: getattr(t, c) for k, t in tests.items()} for c in columns})

    # Functions of the parameters

    @overload
    def estimate(self, expr: str) -> Estimate: ...

    @overload
    def estimate(self, expr: Mapping[str, str] | list[str] | tuple[str, ...]) -> EstimateTable: ...

    def estimate(self, expr: str | Mapping[str, str] | Iterable[str]) -> Estimate | EstimateTable:
        """Estimate a function of the parameters, such as a ratio or a turning point.

        Parameters
        ----------
        expr : str, or dict or list of str
            Smooth arithmetic in which every name is a coefficient, written as in ``params``, in
            backticks or as ``coef(name)``. The keys of a dict name the rows of a table.

        Returns
        -------
        Estimate or EstimateTable
            With ``value``, the delta method's ``bse`` and ``conf_int()``, and
            ``profile_conf_int()``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ + exper + I(exper^2)", datasets.load("mroz")).fit()
        >>> peak = res.estimate("-exper/(2*I(exper^2))")
        >>> round(peak.value, 1), round(peak.bse, 1)
        (25.6, 4.8)
        """
        return estimate_functions(self._fit, expr)

    # Tests of the parameters

    def t_test(self, hypothesis: Restrictions) -> "ContrastResults":
        """Test restrictions one by one, with the covariance matrix.

        Parameters
        ----------
        hypothesis : str, list, dict or matrix
            As in :meth:`lr_test`.

        Returns
        -------
        ContrastResults
            statsmodels' table. The ``effect`` of a nonlinear equation is its side that has
            parameters, or the left side less the right if both do.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> res.t_test("educ = 0, exper/educ = 0").effect.round(2)
        array([0.06, 0.24])
        """
        from gelresid.report.contrasts import ContrastTable

        return ContrastTable(wald.t_test(self._fit, hypothesis))

    def wald_test(self, hypothesis: Restrictions) -> HypothesisTest:
        """Test restrictions jointly, with the covariance matrix.

        A nonlinear equation is linearised as it is written, so ``"a/b = 2"`` and ``"a = 2*b"`` give
        different statistics. :meth:`lr_test` gives them the same.

        Parameters
        ----------
        hypothesis : str, list, dict or matrix
            As in :meth:`lr_test`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> round(res.wald_test("educ = 0, exper = 0").statistic, 1)
        17.3
        """
        return wald.wald_test(self._fit, hypothesis)

    @known_keywords()
    def lr_test(
        self,
        hypothesis: Restrictions,
        *,
        calibration: Literal["bootstrap", "bartlett"] | None = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = 1,
    ) -> HypothesisTest:
        """Test restrictions by the rise in the criterion, infinite if none is feasible.

        Parameters
        ----------
        hypothesis : str, list, dict or matrix
            Equations in the parameters, linear or not, such as ``"a = 2*b, c*d = 1"``; a list of
            them; a dict from left sides to values; or ``(matrix, values)``.
        calibration, reps, seed, n_jobs : optional
            As in :meth:`overid_test`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> round(res.lr_test("exper/educ = 0.1").pvalue, 2)
        0.08
        """
        chosen = read_calibration(calibration, reps, seed, n_jobs)
        return restriction_tests.restriction_test(self._fit, hypothesis, "lr", chosen)

    def lm_test(self, hypothesis: Restrictions) -> HypothesisTest:
        """Test restrictions by the score at the restricted estimate.

        Parameters
        ----------
        hypothesis : str, list, dict or matrix
            As in :meth:`lr_test`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> round(res.lm_test("educ = 0.1").pvalue, 2)
        0.25
        """
        return restriction_tests.restriction_test(self._fit, hypothesis, "lm")

    def ar_test(self, hypothesis: Restrictions) -> HypothesisTest:
        """Test restrictions and moments jointly, in a way robust to weak identification.

        Parameters
        ----------
        hypothesis : str, list, dict or matrix
            As in :meth:`lr_test`.

        Returns
        -------
        HypothesisTest
            Its degrees of freedom count the overidentifying restrictions too.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> test = res.ar_test("educ = 0.1")
        >>> test.df, round(test.pvalue, 2)
        (2, 0.44)
        """
        return restriction_tests.restriction_test(self._fit, hypothesis, "ar")

    def k_test(self, hypothesis: Restrictions) -> HypothesisTest:
        """Test restrictions by a score that is robust to weak identification.

        Parameters
        ----------
        hypothesis : str, list, dict or matrix
            As in :meth:`lr_test`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> round(res.k_test("educ = 0.1").pvalue, 2)
        0.3
        """
        return restriction_tests.restriction_test(self._fit, hypothesis, "k")

    @known_keywords()
    def profile_conf_int(
        self,
        names: str | Iterable[str] | None = None,
        alpha: float = 0.05,
        *,
        calibration: Literal["bootstrap", "bartlett"] | None = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = 1,
    ) -> pd.DataFrame:
        """Invert the likelihood ratio test.

        Parameters
        ----------
        names : str or list of str, optional
            The parameters; by default, all.
        alpha : float
            The intervals have level ``1 - alpha``.
        calibration, reps, seed, n_jobs : optional
            As in :meth:`overid_test`. The bootstrap is run under the null at each end.

        Returns
        -------
        DataFrame
            A row for each parameter, with the stretch around the estimate that is not rejected
            in columns 0 and 1. A side may be infinite.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> res.profile_conf_int("exper").round(3).to_numpy()
        array([[0.007, 0.024]])
        """
        chosen = read_calibration(calibration, reps, seed, n_jobs)
        wanted = self._names if names is None else checks.as_list(names)
        positions = [self._fit.problem.parameters.position(name) for name in wanted]
        intervals = profile.profile_intervals(self._fit, positions, checks.level(alpha), chosen)
        return pd.DataFrame(intervals, index=[self._names[i] for i in positions])

    def robust_conf_set(self, name: str, alpha: float = 0.05, test: str = "k") -> ConfidenceSet:
        """Invert the ``"k"`` or ``"ar"`` test; the set may be split, unbounded or empty.

        Parameters
        ----------
        name : str
            The parameter.
        alpha : float
            The set has level ``1 - alpha``.
        test : {"k", "ar"}
            That of :meth:`k_test` or of :meth:`ar_test`.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> 0.1 in res.robust_conf_set("educ", test="ar")
        True
        """
        position = self._fit.problem.parameters.position(name)
        return robust_sets.confidence_set(self._fit, position, alpha, test)

    def serial_test(self, order: int = 2, *, equation: str | None = None) -> HypothesisTest:
        """Test a panel's differenced residuals for serial correlation (Arellano and Bond).

        Differencing itself brings a correlation of order 1. One of order 2 says that the errors
        are serially correlated, so that a dynamic panel's second lags are not valid instruments.

        Parameters
        ----------
        order : int
        equation : str, optional
            In a system, the equation that is meant.

        Returns
        -------
        HypothesisTest
            Its statistic is standard normal. For two-step GMM with ``dynamic`` it uses
            Windmeijer's covariance.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> firms = datasets.load("employment")
        >>> formula = "log(emp) ~ lag(log(emp)) | gmm(log(emp), 2:3)"
        >>> model = GELModel(formula, firms, panel=("firm", "year"), dynamic="difference")
        >>> model.fit("gmm").serial_test(2).pvalue > 0.05
        True
        """
        return serial_test(self._built.pick(equation), self._fit, order)

    def first_stage(self) -> pd.DataFrame:
        """Give the partial R-squared and robust F of the excluded instruments.

        Returns
        -------
        DataFrame
            With the columns ``partial_r2``, ``f_statistic``, ``df`` and ``pvalue``, and a row for
            each endogenous regressor. For a nonlinear parameter that is the residual's derivative.
            The numbers are NaN if the fit did not converge.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> res.first_stage()["partial_r2"].round(2).to_dict()
        {'educ': 0.21}
        """
        return first_stage(self._fit)

    def bootstrap(self, reps: int = 999, *, seed: Seed = None, n_jobs: int | None = 1) -> Bootstrap:
        """Refit on samples drawn with the implied probabilities.

        Parameters
        ----------
        reps : int
            The number of resamples.
        seed : int or numpy.random.Generator, optional
            A seed gives the same result for any ``n_jobs``, and on any joblib backend.
        n_jobs : int, optional
            The number of workers.

        Returns
        -------
        Bootstrap

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> formula = "lwage ~ exper | educ | motheduc + fatheduc"
        >>> res = GELModel(formula, datasets.load("mroz")).fit()
        >>> res.bootstrap(99, seed=0).params.shape
        (99, 3)
        """
        return Bootstrap(self._fit, resample(self._fit, reps, seed, n_jobs))
