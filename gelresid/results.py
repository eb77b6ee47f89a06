"""The result that a user holds after a fit."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from gelresid import checks
from gelresid.arguments import CurveOptions, Distribution, Ends, known_keywords
from gelresid.caller import caller_variables
from gelresid.curves import Density, DistributionFunction
from gelresid.data.frames import Data
from gelresid.display import Card, digits_for, number, probability
from gelresid.distribution.expectation import Expectation, expect
from gelresid.distribution.target import Target
from gelresid.estimation.fit import Convergence, Fit
from gelresid.formula.arrays import label_columns
from gelresid.formula.hypotheses import Restrictions
from gelresid.formula.prediction import predict
from gelresid.inference import overidentification, profile, restriction_tests, robust_sets, wald
from gelresid.inference.bootstrap import Bootstrap
from gelresid.inference.calibration import read_calibration
from gelresid.inference.first_stage import first_stage
from gelresid.inference.outcomes import ConfidenceSet, HypothesisTest
from gelresid.inference.resampling import resample
from gelresid.inference.review import reviewed
from gelresid.inference.two_estimates import distribution_overid_test
from gelresid.moments.specification import BuiltModel
from gelresid.numerics.parallel import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults

    from gelresid.model import GELModel
    from gelresid.report.tables import Summary


class GELResults(Card):
    """A fitted model. It never changes: each labelled member is a fresh copy.

    Examples
    --------
    >>> from gelresid import GELModel, datasets
    >>> formula = "lwage ~ exper + expersq | educ | motheduc + fatheduc"
    >>> res = GELModel(formula, datasets.load("mroz")).fit()
    >>> res.params.round(4).to_dict()
    {'Intercept': 0.0593, 'exper': 0.0454, 'expersq': -0.0009, 'educ': 0.06}
    >>> round(res.overid_test().pvalue, 3)
    0.506
    >>> res.profile_conf_int("educ").round(2).to_numpy()
    array([[-0.01,  0.12]])
    """

    use_t = False

    def __init__(self, model: "GELModel", built: BuiltModel, fit: Fit) -> None:
        self._model, self._built, self._fit = model, built, fit

    @property
    def model(self) -> "GELModel":
        """The :class:`GELModel` that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """The short name of the estimator."""
        return self._fit.method.name

    @property
    def cov_type(self) -> str:
        """The kind of covariance matrix."""
        return self._fit.method.cov_type

    # Estimates

    @property
    def _names(self) -> list[str]:
        return list(self._fit.problem.parameters.names)

    def _by_parameter(self, values: ArrayLike) -> pd.Series:
        return pd.Series(
            np.array(values, float), self._fit.problem.parameters.index.view(), copy=False
        )

    @property
    def params(self) -> pd.Series:
        """The estimates, with any fixed parameters."""
        return self._by_parameter(self._fit.estimates)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN if a parameter is fixed, on a bound or flat, or the fit failed."""
        return self._by_parameter(wald.standard_errors(self._fit))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values."""
        return self._by_parameter(2 * special.ndtr(-self.tvalues.abs().to_numpy()))

    @property
    def params_bias(self) -> pd.Series:
        """The estimated bias of order 1/n; subtract it from ``params`` to correct them."""
        return self._by_parameter(wald.params_bias(self._fit))

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix; a fixed parameter's row and column are zero."""
        return pd.DataFrame(self._fit.covariance, self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald intervals, in columns 0 and 1."""
        margin = special.ndtri(1 - checks.level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    # Sizes

    @property
    def nobs(self) -> int:
        """The number of rows used, counting the repeats of frequency weights."""
        return self._fit.sampling.nobs

    @property
    def k_moments(self) -> int:
        """The number of moments, less any that were redundant."""
        return len(self._fit.problem.names)

    @property
    def df_overid(self) -> int:
        """The number of moments less the number of free parameters."""
        return self._fit.df_overid

    @property
    def df_model(self) -> int:
        """The number of free parameters, not counting an intercept."""
        free = [name for i, name in enumerate(self._names) if i not in self._fit.region.fixed]
        return self._fit.region.n_free - ("Intercept" in free)

    @property
    def df_resid(self) -> int:
        """``nobs`` less the number of free parameters."""
        return self.nobs - self._fit.region.n_free

    # Rows

    def _by_row(self, values: ArrayLike, name: str) -> pd.Series:
        return pd.Series(values, self._built.equation.rows.index.copy(), name=name, copy=True)

    @property
    def resid(self) -> pd.Series:
        """The left side minus the right side."""
        return self._by_row(self._built.equation.residual.values(self._fit.params), "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        """The right side."""
        return self._by_row(self._built.equation.fitted(self._fit.params), "fittedvalues")

    @property
    def implied_probs(self) -> pd.Series:
        """The rows' implied probabilities, which sum to one; those of CUE may be negative."""
        return self._by_row(self._fit.row_probs, "implied_probs")

    def predict(self, newdata: Data | ArrayLike | None = None) -> pd.Series:
        """Evaluate the right side on new rows.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            By default, the fitted rows. Columns are read with the types and levels of the fit,
            and lags are taken among the new rows.

        Returns
        -------
        Series
            With the index of ``newdata``, and NaN in a row that lacks a value.
        """
        if newdata is None:
            return self.fittedvalues
        if (names := self._built.specification.exog) is not None:
            newdata = label_columns(newdata, names)
        return predict(self._built.equation, self._fit.params, newdata)

    # Solver

    @property
    def multipliers(self) -> pd.Series:
        """The Lagrange multipliers of your own moments, in the paper's sign."""
        problem = self._fit.problem
        return pd.Series(self._fit.multipliers @ problem.basis, list(problem.names), dtype=float)

    @property
    def converged(self) -> bool:
        """Whether the solution was verified."""
        return self._fit.convergence.converged

    @property
    def convergence(self) -> Convergence:
        """How the inner and outer problems ended."""
        return self._fit.convergence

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

    # Distributions

    def _target(self, expr: str | None, weighted: bool) -> Target:
        equation = self._built.equation
        if expr is None:
            return Target.of(self._fit, equation.residual, "residual", weighted)
        return Target.of(self._fit, equation.expression(expr, caller_variables()), expr, weighted)

    @known_keywords()
    def residual_density(
        self,
        points: ArrayLike | None = None,
        *,
        weighted: bool = True,
        kernel: str = "gaussian",
        order: int = 4,
        bandwidth: float | str = "auto",
        bias_correct: bool = False,
        proper: bool = True,
        support: Ends | None = None,
    ) -> Density:
        """Estimate the density of the residuals.

        Parameters
        ----------
        points : array, optional
            Where ``values`` and ``bse`` are given; by default, a grid over the data.
        weighted : bool
            Weight by the implied probabilities.
        kernel : {"gaussian", "epanechnikov", "biweight", "triweight"}
        order : int
            Any even order for the Gaussian kernel, and 2 or 4 for the others.
        bandwidth : float or {"auto", "plugin", "normal", "cv"}
            The ``b`` of ``k(x/b)/b``, or a way to choose it.
        bias_correct : bool
            Remove the bias of order 1/n that comes from the parameters and the weights.
        proper : bool
            Give a true density; False gives the raw sum of kernels, which may dip below zero.
        support : (low, high), optional
            Bounds on the variable, at which the kernels are reflected; either may be None. A value
            outside them is an error, unless the error in the parameters explains it.

        Returns
        -------
        Density
            With ``values``, ``bse``, ``conf_int()``, ``conf_band()`` and ``plot()``.

        Examples
        --------
        >>> from gelresid import GELModel
        >>> res = GELModel("y ~ 1", {"y": [-1.0, 1.0]}).fit()
        >>> res.residual_density([0.0], order=2, bandwidth=1.0).values.round(4)
        array([0.242])
        """
        target = self._target(None, weighted)
        return Density(target, points, kernel, order, bandwidth, bias_correct, proper, support)

    @known_keywords()
    def residual_cdf(
        self,
        points: ArrayLike | None = None,
        *,
        weighted: bool = True,
        kernel: str = "gaussian",
        order: int = 4,
        bandwidth: float | str = "auto",
        bias_correct: bool = False,
        proper: bool = True,
        support: Ends | None = None,
    ) -> DistributionFunction:
        """Estimate their distribution function, with the arguments of :meth:`residual_density`.

        ``bandwidth=0`` gives the weighted step function. With any bandwidth, the estimate keeps
        its jump at an atom: a value that is repeated far more often than its neighbours.

        Examples
        --------
        >>> from gelresid import GELModel
        >>> res = GELModel("y ~ 1", {"y": [1.0, 2.0, 3.0, 6.0]}).fit()
        >>> res.residual_cdf([0.5], bandwidth=0).values
        array([0.75])
        """
        target = self._target(None, weighted)
        return DistributionFunction(
            target, points, kernel, order, bandwidth, bias_correct, proper, support
        )

    @known_keywords(CurveOptions)
    def density(
        self,
        expr: str,
        points: ArrayLike | None = None,
        *,
        weighted: bool = True,
        **options: Unpack[CurveOptions],
    ) -> Density:
        """Do as :meth:`residual_density`, for arithmetic in columns, parameters and ``resid``."""
        return Density(self._target(expr, weighted), points, **options)

    @known_keywords(CurveOptions)
    def cdf(
        self,
        expr: str,
        points: ArrayLike | None = None,
        *,
        weighted: bool = True,
        **options: Unpack[CurveOptions],
    ) -> DistributionFunction:
        """Do as :meth:`residual_cdf`, for arithmetic in columns, parameters and ``resid``."""
        return DistributionFunction(self._target(expr, weighted), points, **options)

    def expectation(self, expr: str, *, weighted: bool = True) -> Expectation:
        """Estimate the mean of an expression, or the probability of an event."""
        return expect(self._fit, self._built.equation, expr, caller_variables(), weighted)

    def distribution_overid_test(
        self, kind: str = "cvm", *, reps: int = 999, seed: Seed = None, n_jobs: int | None = 1
    ) -> HypothesisTest:
        """Test the moments by how far weighting moves the residuals' distribution.

        ``"cvm"`` and ``"ks"`` compare distribution functions, and ``"ise"`` densities.
        """
        return distribution_overid_test(self._target(None, True), kind, reps, seed, n_jobs)

    def goodness_of_fit(
        self,
        dist: str | Distribution = "norm",
        kind: str = "cvm",
        *,
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int | None = 1,
    ) -> HypothesisTest:
        """Test the residuals against a continuous ``scipy.stats`` family or frozen distribution.

        ``kind`` is ``"cvm"``, ``"ks"`` or ``"ad"``. The fitted law is in the test's ``details``.
        """
        from gelresid.inference.goodness_of_fit import goodness_of_fit

        return goodness_of_fit(self._target(None, True), dist, kind, reps, seed, n_jobs)

    def bootstrap(self, reps: int = 999, *, seed: Seed = None, n_jobs: int | None = 1) -> Bootstrap:
        """Refit on samples drawn with the implied probabilities.

        A seed gives the same result for any ``n_jobs``, and on any joblib backend.
        """
        return Bootstrap(self._fit, resample(self._fit, reps, seed, n_jobs))

    # Reports

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the coefficient table as a frame, indexed by ``term``."""
        limits = self.conf_int(alpha)
        columns = {"estimate": self.params, "std_error": self.bse, "statistic": self.tvalues}
        columns |= {"p_value": self.pvalues, "conf_low": limits[0], "conf_high": limits[1]}
        return pd.DataFrame(columns).rename_axis("term")

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Summarise the fit, with notes on anything doubtful; renders as text, HTML, LaTeX, CSV."""
        from gelresid.report.summary import summarise

        review = reviewed(self._built, self._fit)
        return summarise(review, self.tidy(alpha), self.overid_tests(), alpha)

    def plot_diagnostics(
        self,
        panel: str | None = None,
        ax: "Axes | None" = None,
        *,
        reference: str | Distribution = "norm",
    ) -> "Figure | Axes":
        """Draw the diagnostic panels and give the figure, or draw one and give its axes.

        Parameters
        ----------
        panel : {"density", "cdf", "qq", "probabilities", "residuals"}, optional
        ax : Axes, optional
            Where to draw a single panel.
        reference : str, family or frozen distribution
            The ``scipy.stats`` law to compare with; a family is fitted to the residuals.
        """
        from gelresid.diagnostics import plot_diagnostics

        return plot_diagnostics(self._built, self._fit, panel, ax, reference)

    def plot_profile(
        self,
        name: str,
        ax: "Axes | None" = None,
        *,
        values: ArrayLike | None = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """Draw the likelihood ratio against a parameter, with its interval."""
        from gelresid.diagnostics import plot_profile

        return plot_profile(self._fit, name, ax, values, alpha)

    def save(self, path: str | os.PathLike[str], columns: Literal["all", "used"] = "all") -> None:
        """Write the result, with its data, to a file that :func:`gelresid.load` opens.

        Parameters
        ----------
        path : str or path
        columns : {"all", "used"}
            With ``"used"``, the file has the index and only the columns that the model reads.

        Raises
        ------
        StorageError
            If the file would not open again. Nothing is written then.
        """
        from gelresid.storage.record import write_result

        write_result(path, self._built, self._fit, columns)

    def _card(self) -> tuple[str, dict[str, str]]:
        sizes = checks.counted(self.nobs, "row"), checks.counted(self.k_moments, "moment")
        facts = {"sample": ", ".join(sizes)}
        facts["converged"] = "yes" if self.converged else f"NO. {self.convergence.message}"
        for name, estimate, error in list(zip(self._names, self.params, self.bse, strict=True))[:8]:
            facts[f"{name} "] = number(estimate, digits_for(estimate, error)) + (
                "" if np.isnan(error) else f" ({number(error)})"
            )
        if len(self._names) > 8:
            facts["..."] = f"{len(self._names) - 8} more in summary()"
        if self.df_overid and self.converged:
            test = self.overid_test()
            facts["overid. LR"] = f"{number(test.statistic)}, p = {probability(test.pvalue)}"
        return f"{self._fit.method.title}: {self._built.title}", facts
