"""Estimates of functions of the parameters, one at a time or in a table."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from gelresid import checks
from gelresid.arguments import known_keywords
from gelresid.display import NOT_MATHEMATICS, Card, digits_for, html_cell, number
from gelresid.estimation.fit import Fit
from gelresid.exceptions import (
    ConvergenceWarning,
    FormulaError,
    IdentificationWarning,
    InputError,
    warn,
)
from gelresid.formula.coefficients import Coefficients
from gelresid.formula.levels import Levels, levels_of
from gelresid.formula.parser import parse
from gelresid.formula.quantities import Quantity, compile_quantity
from gelresid.formula.tokens import split
from gelresid.inference import profile
from gelresid.inference.calibration import Calibration, read_calibration
from gelresid.inference.delta import linearise
from gelresid.inference.nulls import RatioLevels, free_slopes
from gelresid.numerics.parallel import Seed

# Within this many standard errors of zero, a denominator leaves a ratio far from normal.
_WEAK = 4.0


@dataclass(frozen=True)
class _Function:
    text: str
    quantity: Quantity
    levels: Levels


def _read(text: Any, names: tuple[str, ...]) -> _Function:
    if not isinstance(text, str) or not text.strip():
        raise FormulaError(f"Give each expression as text, such as 'a/b', not {text!r:.60}.")
    reader = Coefficients(names)
    if len(split(tokens := reader.tokens(text), ",", "=", "==")) > 1:
        raise FormulaError(
            f"{text!r} is not one expression. Give several as a list or dict, and test an equation "
            "with lr_test() or wald_test()."
        )
    node = reader.resolve(parse(tokens))[0]
    if not node.moves:
        raise FormulaError(f"{text!r} involves no parameter. Use some of {checks.listing(names)}.")
    with np.errstate(all="ignore"):
        return _Function(text, compile_quantity(node, reader), levels_of(node, reader))


def _has_weak_denominator(fit: Fit, function: _Function) -> bool:
    if not (divisors := function.levels.divisors):
        return False
    below = linearise(fit, divisors, [function.text] * len(divisors))
    return bool((np.abs(below.values) < _WEAK * below.errors).any())


class Estimate(Card):
    """A function of the parameters, from :meth:`GELResults.estimate`.

    Attributes
    ----------
    expression : str
    value : float
    bse : float
        The delta method's standard error, from the fit's covariance matrix. It is NaN if the
        expression has a parameter that is flat or on a bound, if the fit's restrictions determine
        its value, or if the fit did not converge.
    note : str or None
        Why there is no standard error, or why it should not be relied on.
    """

    def __init__(self, fit: Fit, function: _Function) -> None:
        self._fit, self._function = fit, function
        terms = linearise(fit, [function.quantity], [function.text])
        self.expression = function.text
        self.value, self.bse = float(terms.values[0]), float(terms.errors[0])
        self.note: str | None = None
        if not fit.convergence.converged:
            self.note = f"The fit did not converge, so {function.text} is not an estimate."
            warn(self.note, ConvergenceWarning)
        elif held := terms.held[0]:
            remedy = "Fit without groups" if fit.singular else "Use profile_conf_int()"
            self.note = (
                f"{function.text} has no standard error, because {checks.listing(held)} has none "
                f"at this estimate. {remedy}."
            )
            warn(self.note, IdentificationWarning)
        elif terms.known[0]:
            self.note = f"{function.text} does not vary with the estimates, given what is imposed."
        elif _has_weak_denominator(fit, function):
            self.note = (
                f"The denominator of {function.text} is within {_WEAK:g} standard errors of zero, "
                "so the normal interval may mislead. Prefer profile_conf_int()."
            )

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Give the delta method's normal interval.

        Parameters
        ----------
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        (float, float)

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ + exper", datasets.load("mroz")).fit()
        >>> [round(end, 2) for end in res.estimate("exper/educ").conf_int()]
        [0.06, 0.22]
        """
        margin = float(special.ndtri(1 - checks.level(alpha) / 2)) * self.bse
        return self.value - margin, self.value + margin

    @known_keywords()
    def profile_conf_int(
        self,
        alpha: float = 0.05,
        *,
        calibration: Literal["bootstrap", "bartlett"] | None = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = 1,
    ) -> tuple[float, float]:
        """Invert the likelihood ratio test that the function has a value.

        Parameters
        ----------
        alpha : float
            The interval has level ``1 - alpha``.
        calibration, reps, seed, n_jobs : optional
            As in :meth:`GELResults.overid_test`. The bootstrap is run under the null at each end.

        Returns
        -------
        (float, float)
            The stretch around the estimate that is not rejected, or NaN if the fit's restrictions
            determine the value. An end is infinite if a denominator may be zero; a warning then
            gives the values beyond that pole which are not rejected either.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ + exper", datasets.load("mroz")).fit()
        >>> [round(end, 2) for end in res.estimate("exper/educ").profile_conf_int()]
        [0.07, 0.24]
        """
        return self._profile(checks.level(alpha), read_calibration(calibration, reps, seed, n_jobs))

    def _profile(self, alpha: float, calibration: Calibration | None) -> tuple[float, float]:
        fit, family = self._fit, RatioLevels(self.expression, self._function.levels)
        fit.require_converged("Inference from the likelihood ratio")
        gradient = family.measure(fit.estimates)[1]
        gradient[:, list(fit.region.fixed)] = 0.0
        moving = set(self._function.quantity.positions).intersection(fit.held)
        if not moving and not free_slopes(fit, gradient).any():
            return np.nan, np.nan
        return profile.function_interval(fit, family, alpha, calibration)

    def _card(self) -> tuple[str, dict[str, str]]:
        digits = digits_for(self.value, self.bse)
        facts = {"value": number(self.value, digits), "std err": number(self.bse)}
        facts["95% interval"] = f"[{', '.join(number(end, digits) for end in self.conf_int())}]"
        return f"Estimate of {self.expression}", facts | ({"note": self.note} if self.note else {})


class EstimateTable:
    """Several functions of the parameters; ``table[name]`` is one, as an :class:`Estimate`."""

    def __init__(self, fit: Fit, functions: dict[Any, _Function]) -> None:
        self._rows = {name: Estimate(fit, function) for name, function in functions.items()}
        quantities, texts = zip(*((f.quantity, f.text) for f in functions.values()), strict=True)
        self._covariance = linearise(fit, quantities, texts).covariance

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._rows)

    def __getitem__(self, name: Any) -> Estimate:
        return self._rows[name]

    def _series(self, member: str) -> pd.Series:
        return pd.Series({name: getattr(row, member) for name, row in self._rows.items()})

    @property
    def expression(self) -> pd.Series:
        """The expressions, by name."""
        return self._series("expression")

    @property
    def value(self) -> pd.Series:
        """The estimates."""
        return self._series("value")

    @property
    def bse(self) -> pd.Series:
        """The delta method's standard errors; NaN as for an :class:`Estimate`."""
        return self._series("bse")

    def cov_params(self) -> pd.DataFrame:
        """Give the joint covariance matrix.

        Returns
        -------
        DataFrame
            The row and column of a function that the fit's restrictions determine are zero.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ + exper", datasets.load("mroz")).fit()
        >>> res.estimate(["100*educ", "100*exper"]).cov_params().round(1).to_numpy().diagonal()
        array([1.8, 0.2])
        """
        index = self.value.index
        return pd.DataFrame(self._covariance, index, index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the delta method's normal intervals.

        Parameters
        ----------
        alpha : float
            Each interval has level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each function, with the ends in columns 0 and 1.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ + exper", datasets.load("mroz")).fit()
        >>> res.estimate({"ratio": "exper/educ"}).conf_int().round(2).to_numpy()
        array([[0.06, 0.22]])
        """
        return pd.DataFrame([row.conf_int(alpha) for row in self._rows.values()], self.value.index)

    @known_keywords()
    def profile_conf_int(
        self,
        alpha: float = 0.05,
        *,
        calibration: Literal["bootstrap", "bartlett"] | None = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = 1,
    ) -> pd.DataFrame:
        """Invert the likelihood ratio test for each function.

        Parameters
        ----------
        alpha, calibration, reps, seed, n_jobs : optional
            As in :meth:`Estimate.profile_conf_int`.

        Returns
        -------
        DataFrame
            A row for each function, with the ends in columns 0 and 1.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ + exper", datasets.load("mroz")).fit()
        >>> res.estimate({"ratio": "exper/educ"}).profile_conf_int().round(2).to_numpy()
        array([[0.07, 0.24]])
        """
        options = checks.level(alpha), read_calibration(calibration, reps, seed, n_jobs)
        ends = [row._profile(*options) for row in self._rows.values()]
        return pd.DataFrame(ends, self.value.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, with the normal test that each is zero.

        Parameters
        ----------
        alpha : float
            Each interval has level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each function, with the columns of :meth:`GELResults.tidy`.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ + exper", datasets.load("mroz")).fit()
        >>> res.estimate({"ratio": "exper/educ"}).summary_frame()["std_error"].round(2).to_dict()
        {'ratio': 0.04}
        """
        limits, statistics = self.conf_int(alpha), self.value / self.bse
        columns = {"estimate": self.value, "std_error": self.bse, "statistic": statistics}
        columns["p_value"] = 2 * special.ndtr(-statistics.abs())
        return pd.DataFrame(columns | {"conf_low": limits[0], "conf_high": limits[1]})

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        """Give the header and the rows as text, and the notes."""
        lines = [["", "value", "std err", "95% interval"]]
        for name, row in self._rows.items():
            facts = row._card()[1]
            lines.append([str(name), *(facts[key] for key in lines[0][1:])])
        return lines, [row.note for row in self._rows.values() if row.note]

    def __repr__(self) -> str:
        lines, notes = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        rows = ["  ".join([name.ljust(first), *map(str.rjust, x, widths)]) for name, *x in lines]
        return "\n".join(["Functions of the parameters", *(f"  {row}" for row in rows + notes)])

    def _repr_html_(self) -> str:
        lines, notes = self._cells()
        head, *rows = (
            html_cell("th", name)
            + "".join(html_cell("td" if i else "th", x, "right") for x in rest)
            for i, (name, *rest) in enumerate(lines)
        )
        rows += [html_cell("td", note, span=len(lines[0])) for note in notes]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return (
            f'<table class="{NOT_MATHEMATICS}"><thead><tr>{head}</tr></thead>'
            f"<tbody>{body}</tbody></table>"
        )


def estimate_functions(fit: Fit, expressions: Any) -> Estimate | EstimateTable:
    """Estimate one expression, or those of a dict or a list."""
    names = fit.problem.parameters.names
    if isinstance(expressions, Mapping | pd.Series):
        functions = {name: _read(text, names) for name, text in expressions.items()}
    elif isinstance(expressions, Iterable) and not isinstance(expressions, str):
        functions = {(function := _read(text, names)).text: function for text in expressions}
    else:
        return Estimate(fit, _read(expressions, names))
    if not functions:
        raise InputError("There is no expression to estimate. Give one, such as {'ratio': 'a/b'}.")
    return EstimateTable(fit, functions)
