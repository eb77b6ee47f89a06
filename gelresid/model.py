"""The model that a user sets up and fits."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from typing import Literal, TypeVar, Unpack

import pandas as pd
from numpy.typing import ArrayLike

from gelresid import checks
from gelresid.arguments import (
    ArrayOptions,
    ByName,
    ByRow,
    FormulaOptions,
    KindOptions,
    ModelOptions,
    Smooth,
    known_keywords,
)
from gelresid.caller import caller_variables
from gelresid.data.frames import Data
from gelresid.display import Card
from gelresid.estimation.carriers import Carrier
from gelresid.estimation.constraints import Constraints, read_constraints
from gelresid.estimation.estimate import estimate
from gelresid.estimation.fit import Fit
from gelresid.estimation.further_starts import RandomStarts, read_starts
from gelresid.estimation.method import Method, read_method
from gelresid.exceptions import FormulaError, InputError, warn
from gelresid.formula.arrays import to_frame_and_formula
from gelresid.formula.hypotheses import Restrictions
from gelresid.inference.jackknife import require_jackknife, with_jackknife
from gelresid.moments.build import build_model
from gelresid.moments.specification import BuiltModel, specify
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import Seed
from gelresid.results import GELResults

Sample = TypeVar("Sample")


class GELModel(Card):
    """A model defined by moment conditions.

    Parameters
    ----------
    formula : str or dict
        ``"y ~ x + w | z + w"``, with all instruments after the bar. The left side is arithmetic,
        and so is a right side that mentions a parameter. It may call your functions: trust it.
        A dict from names to formulas is a system.
    data : DataFrame or dict of arrays
        A pandas or polars frame. The model keeps its own copy.
    instruments : str, optional
        The instruments as a second formula.
    params : dict, optional
        Named parameters to estimate, with their starting values.
    extra_moments : list of str, optional
        Arithmetic of mean zero in columns, parameters and ``resid``.
    weights, freq_weights, groups : str or array, optional
        Sampling weights, counts of repeated rows, and cluster labels.
    smooth : "auto", float or (kernel, bandwidth), optional
        Smooths the moments of a time series, with the ``"truncated"`` kernel or ``"bartlett"``.
    missing : {"drop", "raise"}
        What to do with rows that lack a value.
    panel : (str, str), optional
        The columns or index levels that hold the unit and the period. ``lag``, ``lead`` and
        ``diff`` then stay within a unit and go by period, whatever the order of the rows.
    time : str, optional
        The period of a single series, likewise. ``smooth`` follows it too.
    absorb : str, optional
        Factors whose fixed effects are removed, as in ``"state + year"``; ``:`` crosses them. The
        model then has no intercept.
    dynamic : {"difference", "system"}, optional
        Fits a panel with an effect for each unit, as Arellano and Bond or Blundell and Bond do.
        The formula is in levels, with instruments such as ``gmm(y, 2:4)``.
    quantile : float, optional
        Fits this quantile of the left side, by the instruments times a smooth step in the residual.
    quantile_bandwidth : float, "auto" or dict
        A number ``h``, in the residual's units, makes that step ``Phi(-resid/h) - quantile``.
        ``"auto"`` gives each row a bandwidth, from the residuals near the quantile. A system takes
        one choice for all its equations, or a dict by their names.

    Examples
    --------
    >>> from gelresid import datasets
    >>> model = GELModel("lwage ~ exper | educ | motheduc + fatheduc", datasets.load("mroz"))
    >>> model.exog_names
    ['Intercept', 'exper', 'educ']
    >>> model.fit().nobs
    428
    """

    @known_keywords()
    def __init__(
        self,
        formula: str | Mapping[str, str],
        data: Data,
        *,
        instruments: str | None = None,
        params: ByName | None = None,
        extra_moments: str | Iterable[str] | None = None,
        weights: ByRow | None = None,
        freq_weights: ByRow | None = None,
        groups: ByRow | None = None,
        smooth: Smooth | None = None,
        missing: str = "drop",
        panel: tuple[str, str] | None = None,
        time: str | None = None,
        absorb: str | Iterable[str] | None = None,
        dynamic: Literal["difference", "system"] | None = None,
        quantile: float | None = None,
        quantile_bandwidth: float | str | Mapping[str, float | str] = "auto",
    ) -> None:
        if not isinstance(formula, str | Mapping):
            raise FormulaError(
                f"The first argument must be a formula, as text, not {type(formula).__name__}. "
                "For arrays use GELModel.from_arrays, and for a function GELModel.from_moments."
            )
        specification = specify(
            formula,
            instruments=instruments,
            params=params,
            extra_moments=extra_moments,
            weights=weights,
            freq_weights=freq_weights,
            groups=groups,
            smooth=smooth,
            missing=missing,
            panel=panel,
            time=time,
            absorb=absorb,
            dynamic=dynamic,
            quantile=quantile,
            quantile_bandwidth=quantile_bandwidth,
        )
        self._built = build_model(specification, data, caller_variables())

    @classmethod
    def _around(cls, built: BuiltModel) -> "GELModel":
        model = cls.__new__(cls)
        model._built = built
        return model

    @classmethod
    def from_formula(
        cls, formula: str | Mapping[str, str], data: Data, **options: Unpack[FormulaOptions]
    ) -> "GELModel":
        """Set up a model with the arguments of :class:`GELModel`.

        Parameters
        ----------
        formula : str or dict
        data : DataFrame or dict of arrays
        **options
            The other keywords of :class:`GELModel`.

        Returns
        -------
        GELModel

        Examples
        --------
        >>> GELModel.from_formula("y ~ x", {"y": [1.0, 2.0, 6.0], "x": [0, 1, 2]}).exog_names
        ['Intercept', 'x']
        """
        return cls(formula, data, **options)

    @classmethod
    @known_keywords(FormulaOptions)
    def from_arrays(
        cls,
        endog: ArrayLike | Data,
        exog: ArrayLike | Data | None,
        instruments: ArrayLike | Data | None = None,
        **options: Unpack[ArrayOptions],
    ) -> "GELModel":
        """Set up a linear model from arrays; no intercept is added.

        Parameters
        ----------
        endog, exog, instruments : array or pandas object
            The response, the regressors and all instruments (by default, the regressors).
            Columns without names are called ``y``, ``x1``, ``x2``, ... and ``z1``, ``z2``, ...
        **options
            The other keywords of :class:`GELModel`.

        Returns
        -------
        GELModel

        Examples
        --------
        >>> GELModel.from_arrays([1.0, 2.0, 6.0], [1.0, 1.0, 1.0]).fit().params.round(6).to_dict()
        {'x1': 3.0}
        """
        frame, formula, names = to_frame_and_formula(endog, exog, instruments)
        specification = replace(specify(formula, **options), exog=names)
        return cls._around(build_model(specification, frame, caller_variables()))

    @classmethod
    @known_keywords(FormulaOptions)
    def from_moments(
        cls,
        moments: Callable[[FloatArray, Sample], ArrayLike | pd.DataFrame],
        data: Sample,
        params: ByName,
        *,
        residual: Callable[[FloatArray, Sample], ArrayLike] | None = None,
        jacobian: Callable[[FloatArray, Sample], ArrayLike] | None = None,
        **options: Unpack[ModelOptions],
    ) -> "GELModel":
        """Set up a model from your own moment function.

        Parameters
        ----------
        moments : callable
            ``moments(params, data)`` gives an (n, k) array; ``params`` is an array. The columns
            are called ``g1``, ``g2``, ... unless it gives a frame with names.
        data : object
            Passed on in its own type. Rows are dropped where a missing value makes a moment NaN.
        params : dict
            Names and starting values; it may be empty.
        residual : callable, optional
            ``residual(params, data)`` gives the (n,) residuals, for their distribution.
        jacobian : callable, optional
            ``jacobian(params, data)`` gives the (n, k, p) derivatives; by default, numerical ones.
        **options
            The other keywords of :class:`GELModel`.

        Returns
        -------
        GELModel

        Examples
        --------
        >>> import numpy as np
        >>> y = np.array([1.0, 2.0, 6.0])
        >>> model = GELModel.from_moments(lambda b, y: y - b[0], y, {"mean": 0.0})
        >>> model.fit().params.round(6).to_dict()
        {'mean': 3.0}
        """
        if options.get("instruments") is not None:
            raise InputError("from_moments takes no instruments: multiply them in yourself.")
        if given := [name for name in KindOptions.__annotations__ if name in options]:
            raise InputError(f"{given[0]}= needs a formula. Build it into your moments instead.")
        optional = {"residual": residual, "jacobian": jacobian}
        functions = {"moments": moments} | {k: f for k, f in optional.items() if f is not None}
        specification = replace(specify(None, params=params, **options), functions=functions)
        return cls._around(build_model(specification, data, caller_variables()))

    @property
    def formula(self) -> str | dict[str, str] | None:
        """The formula or system as written, or None for a model given by its moments."""
        return copy(self._built.specification.formula)

    @property
    def endog_names(self) -> str:
        """The left side of the formula."""
        return self._built.response

    @property
    def exog_names(self) -> list[str]:
        """The names of all parameters."""
        return list(self._built.problem.parameters.names)

    @property
    def moment_names(self) -> list[str]:
        """The names of the moments: the instruments, then the extra moments."""
        return list(self._built.problem.names)

    @known_keywords()
    def fit(
        self,
        method: str | Carrier = "el",
        *,
        start_params: ByName | ArrayLike | None = None,
        fixed: ByName | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        constraints: Restrictions | None = None,
        cov_type: str = "robust",
        adjust: bool = False,
        maxiter: int = 100,
        tol: float = 1e-9,
        starts: int | None = None,
        seed: Seed = None,
    ) -> GELResults:
        """Estimate the parameters and the implied probabilities.

        Parameters
        ----------
        method : {"el", "et", "cue", "hd", "etel", "gmm"} or Carrier
            In any letter case. ``CressieRead(gamma)`` is a carrier.
        start_params : dict or array, optional
            Starting values for some or all parameters. Linear coefficients need none.
        fixed : dict, optional
            Parameters to hold at values.
        bounds : dict, optional
            ``(lower, upper)`` by name, with None for an open side.
        constraints : str, list, dict or matrix, optional
            Equations in the parameters, linear or not, such as ``"a = 2*b, c*d = 1"``.
        cov_type : {"robust", "implied", "misspecified", "many", "jackknife"}
            Plain sample averages; averages under the implied probabilities; the sandwich that
            stays valid when the moment conditions fail; a correction for many moments; or refits
            without each row or cluster in turn.
        adjust : bool
            Add one observation, so that the moments can always be satisfied (adjusted EL).
        maxiter : int
            The most Newton steps from each start.
        tol : float
            Stop when the Newton step is shorter than this many standard errors.
        starts : int, optional
            Also search from this many random starts. ``convergence.minima`` lists the distinct
            minima found, and the summary says which was kept and why.
        seed : int or numpy.random.Generator, optional
            Draws the random starts. Without it they are the same in every call.

        Returns
        -------
        GELResults

        Raises
        ------
        IdentificationError
            If the moments do not determine the parameters.
        ConvexHullError
            If no probabilities that satisfy the moments are found.

        Examples
        --------
        >>> from gelresid import datasets
        >>> euler, starts = datasets.load("euler"), {"beta": 1, "gamma": 1}
        >>> model = GELModel("beta*R*c^(-gamma) - 1 ~ 0 | c1 + R1", euler, params=starts)
        >>> model.fit().params.round(4).to_dict()
        {'beta': 1.0042, 'gamma': 1.2758}
        """
        problem, smoothing = self._built.problem, self._built.specification.smoothing
        chosen = read_method(method, adjust, cov_type, maxiter, tol)
        if chosen.cov_type == "jackknife":
            require_jackknife(problem, smoothing is not None)
        region = read_constraints(problem.parameters, fixed, bounds, constraints)
        given = problem.parameters.starts(start_params)
        fit = self._solve(chosen, region, given, read_starts(starts, seed))
        return GELResults(self, self._built, fit)

    def _solve(
        self,
        method: Method,
        region: Constraints,
        given: dict[int, float],
        random: RandomStarts | None = None,
    ) -> Fit:
        problem, smoothing = self._built.problem, self._built.specification.smoothing
        fit, findings = estimate(problem, method, region, given, smoothing, random)
        for finding in findings:
            if finding.category is not None:
                warn(finding.message, finding.category)
        return with_jackknife(fit) if method.cov_type == "jackknife" else fit

    def _card(self) -> tuple[str, dict[str, str]]:
        facts = {
            "rows": f"{self._built.problem.sampling.nobs:,}",
            "parameters": checks.listing(self.exog_names) or "none",
            "moments": checks.listing(self.moment_names) or "none",
        }
        return f"GEL model: {self._built.title}", facts
