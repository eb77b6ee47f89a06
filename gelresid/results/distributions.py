"""The members of a result that describe distributions under the implied probabilities."""

from collections.abc import Sequence
from typing import Any, TypeVar, Unpack

from numpy.typing import ArrayLike

from gelresid import checks
from gelresid.arguments import CurveOptions, Distribution, Ends, known_keywords
from gelresid.caller import caller_variables
from gelresid.curves import Density, DistributionFunction
from gelresid.distribution.expectation import Expectation, expect
from gelresid.distribution.joint import JointEstimator, joint_bandwidths
from gelresid.distribution.target import Target
from gelresid.exceptions import InputError, UnsupportedError
from gelresid.inference.distribution_tests import distribution_overid_test
from gelresid.inference.results import HypothesisTest
from gelresid.numerics.parallel import Seed
from gelresid.results.estimates import Estimates
from gelresid.results.joint import JointEstimate
from gelresid.smoothing.kernels import get_kernel

Curve = TypeVar("Curve", Density, DistributionFunction)
Equations = str | Sequence[str] | None


class Distributions(Estimates):
    """Densities, distribution functions and means, and tests of them."""

    def _target(self, expr: str, weighted: bool) -> Target:
        expression = self._built.equation.expression(expr, caller_variables())
        return Target.of(self._fit, expression, expr, weighted)

    def _residual(self, equation: object, weighted: bool = True) -> Target:
        return Target.of_residual(self._fit, self._built.pick(equation).equation, weighted)

    def _curve(
        self,
        kind: type[Curve],
        points: ArrayLike | None,
        weighted: bool,
        equation: Equations,
        kernel: str,
        order: int,
        bandwidth: Any,
        bias_correct: bool,
        proper: bool,
        support: Ends | None,
    ) -> Curve | JointEstimate:
        names = checks.as_list(equation)
        targets = [self._residual(name, weighted) for name in names]
        if len(names) == 1:
            return kind(targets[0], points, kernel, order, bandwidth, bias_correct, proper, support)
        if len(names) != 2 or names[0] == names[1]:
            raise InputError(
                f"equation= takes one name, or two different ones, not {equation!r:.60}."
            )
        if bias_correct or support is not None:
            raise UnsupportedError(
                "bias_correct and support apply to one residual. Leave them out, or name one "
                "equation."
            )
        pair, derivative = (targets[0], targets[1]), 0 if kind is Density else -1
        shape = get_kernel(kernel, order)
        widths = joint_bandwidths(pair, bandwidth, shape, derivative)
        estimator = JointEstimator(pair, shape, widths, derivative)
        return JointEstimate(estimator, points, checks.flag(proper, "proper"))

    @known_keywords()
    def residual_density(
        self,
        points: ArrayLike | None = None,
        *,
        weighted: bool = True,
        kernel: str = "gaussian",
        order: int = 4,
        bandwidth: float | str | Sequence[float | str] = "auto",
        bias_correct: bool = False,
        proper: bool = True,
        support: Ends | None = None,
        equation: Equations = None,
    ) -> Density | JointEstimate:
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
            Bounds on the variable, near which boundary kernels are used; either may be None. A
            value outside them is an error, unless the error in the parameters explains it.
        equation : str or (str, str), optional
            In a system, the equation whose residual is meant. Two give a :class:`JointEstimate`,
            whose ``points`` are pairs, and whose ``bandwidth`` may be a pair.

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
        options = kernel, order, bandwidth, bias_correct, proper, support
        return self._curve(Density, points, weighted, equation, *options)

    @known_keywords()
    def residual_cdf(
        self,
        points: ArrayLike | None = None,
        *,
        weighted: bool = True,
        kernel: str = "gaussian",
        order: int = 4,
        bandwidth: float | str | Sequence[float | str] = "auto",
        bias_correct: bool = False,
        proper: bool = True,
        support: Ends | None = None,
        equation: Equations = None,
    ) -> DistributionFunction | JointEstimate:
        """Estimate their distribution function, with the arguments of :meth:`residual_density`.

        ``bandwidth=0`` gives the weighted step function. With any bandwidth, the estimate keeps
        its jump at an atom: a value that is repeated far more often than its neighbours.

        Parameters
        ----------
        points, weighted, kernel, order, bandwidth, bias_correct, proper, support : optional
            As in :meth:`residual_density`.
        equation : str or (str, str), optional
            As in :meth:`residual_density`.

        Returns
        -------
        DistributionFunction
            With the members of a density, and ``quantile()`` and ``quantile_conf_int()``.

        Examples
        --------
        >>> from gelresid import GELModel
        >>> res = GELModel("y ~ 1", {"y": [1.0, 2.0, 3.0, 6.0]}).fit()
        >>> res.residual_cdf([0.5], bandwidth=0).values
        array([0.75])
        """
        options = kernel, order, bandwidth, bias_correct, proper, support
        return self._curve(DistributionFunction, points, weighted, equation, *options)

    @known_keywords(CurveOptions)
    def density(
        self,
        expr: str,
        points: ArrayLike | None = None,
        *,
        weighted: bool = True,
        **options: Unpack[CurveOptions],
    ) -> Density:
        """Do as :meth:`residual_density`, for arithmetic in columns, parameters and ``resid``.

        Parameters
        ----------
        expr : str
            A name in it is a column if there is one; ``coef(name)`` is the coefficient.
        points, weighted, **options
            As in :meth:`residual_density`.

        Returns
        -------
        Density

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.density("retail", [0]).values.round(2)
        array([0.09])
        """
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
        """Do as :meth:`residual_cdf`, for arithmetic in columns, parameters and ``resid``.

        Parameters
        ----------
        expr : str
            A name in it is a column if there is one; ``coef(name)`` is the coefficient.
        points, weighted, **options
            As in :meth:`residual_density`.

        Returns
        -------
        DistributionFunction

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.cdf("retail", [0]).values.round(2)
        array([0.43])
        """
        return DistributionFunction(self._target(expr, weighted), points, **options)

    def expectation(self, expr: str, *, weighted: bool = True) -> Expectation:
        """Estimate the mean of an expression, or the probability of an event.

        Parameters
        ----------
        expr : str
            A name in it is a column if there is one; ``coef(name)`` is the coefficient.
        weighted : bool
            Weight by the implied probabilities.

        Returns
        -------
        Expectation
            With ``value``, ``bse`` and ``conf_int()``. For a function of the parameters alone, use
            :meth:`estimate`.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> round(res.expectation("resid < -3").value, 2)
        0.11
        """
        return expect(self._fit, self._built.equation, expr, caller_variables(), weighted)

    def distribution_overid_test(
        self,
        kind: str = "cvm",
        *,
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int | None = 1,
        equation: str | None = None,
    ) -> HypothesisTest:
        """Test the moments by how far weighting moves the residuals' distribution.

        ``"cvm"`` and ``"ks"`` compare distribution functions, and ``"ise"`` densities.

        Parameters
        ----------
        kind : {"cvm", "ks", "ise"}
        reps, seed, n_jobs : int, optional
            The number of bootstrap draws, their seed, and the number of workers.
        equation : str, optional
            In a system, the equation that is meant.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.distribution_overid_test(reps=199, seed=0).pvalue > 0.05
        True
        """
        return distribution_overid_test(self._residual(equation), kind, reps, seed, n_jobs)

    def goodness_of_fit(
        self,
        dist: str | Distribution = "norm",
        kind: str = "cvm",
        *,
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int | None = 1,
        equation: str | None = None,
    ) -> HypothesisTest:
        """Test the residuals against a continuous ``scipy.stats`` family or frozen distribution.

        ``kind`` is ``"cvm"``, ``"ks"`` or ``"ad"``. The fitted law is in the test's ``details``.

        Parameters
        ----------
        dist : str, family or frozen distribution
        kind : {"cvm", "ks", "ad"}
        reps, seed, n_jobs : int, optional
            The number of bootstrap draws, their seed, and the number of workers.
        equation : str, optional
            In a system, the equation that is meant.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("retail ~ 0 + market | market", datasets.load("returns")).fit()
        >>> res.goodness_of_fit("cauchy", reps=199, seed=0).pvalue < 0.05
        True
        """
        from gelresid.inference.goodness_of_fit import goodness_of_fit

        return goodness_of_fit(self._residual(equation), dist, kind, reps, seed, n_jobs)
