"""What tests and confidence sets return."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from gelresid.display import Card, number, probability
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True, repr=False)
class HypothesisTest(Card):
    """The outcome of a test.

    Attributes
    ----------
    name : str
    null : str
        The hypothesis, in words.
    statistic : float
    df : int or None
        The degrees of freedom; None for a statistic whose limit is not chi-squared.
    pvalue : float
        NaN when there is nothing to test, or the fit did not converge.
    reference : str
        Where the p-value comes from.
    details : dict
        Anything else that the test found, such as a fitted distribution's parameters.

    Examples
    --------
    >>> from gelresid import GELModel, datasets
    >>> test = GELModel("lwage ~ educ", datasets.load("mroz")).fit().lr_test("educ = 0.1")
    >>> test.null, test.reference, round(test.pvalue, 1)
    ('educ = 0.1', 'chi-squared(1)', 0.5)
    """

    name: str
    null: str
    statistic: float
    df: int | None
    pvalue: float
    reference: str
    details: dict[str, float] = field(default_factory=dict)

    def _card(self) -> tuple[str, dict[str, str]]:
        facts = {
            "null": self.null,
            "statistic": number(self.statistic),
            "p-value": probability(self.pvalue),
            "reference": self.reference,
        }
        return self.name, facts | {key: number(value) for key, value in self.details.items()}


def chi_squared(name: str, null: str, statistic: float, df: int) -> HypothesisTest:
    """Refer a statistic to the chi-squared distribution."""
    statistic = float(np.maximum(statistic, 0.0))
    pvalue = float(special.chdtrc(df, statistic)) if df else np.nan
    return HypothesisTest(name, null, statistic, df, pvalue, f"chi-squared({df})")


def resampled_pvalue(
    statistic: float, draws: FloatArray, kind: str = "bootstrap"
) -> tuple[float, str]:
    """Give a Monte Carlo p-value and its description; a failed draw (NaN) counts as extreme."""
    failures = int(np.isnan(draws).sum())
    pvalue = (1 + int((draws >= statistic).sum()) + failures) / (1 + len(draws))
    failed = f", of which {failures} failed and count as extreme" if failures else ""
    return pvalue, f"{len(draws):,} {kind} draws{failed}"


@dataclass(frozen=True, repr=False)
class ConfidenceSet(Card):
    """A confidence set, which may be split, unbounded or empty. It supports ``in``.

    Attributes
    ----------
    name : str
        The parameter.
    intervals : list of (float, float)
        Disjoint and in order.
    alpha : float
    test : str

    Examples
    --------
    >>> from gelresid import GELModel, datasets
    >>> res = GELModel("lwage ~ educ | fatheduc", datasets.load("mroz")).fit()
    >>> found = res.robust_conf_set("educ")
    >>> found.is_bounded, found.is_empty, 0.1 in found
    (True, False, True)
    """

    name: str
    intervals: list[tuple[float, float]]
    alpha: float
    test: str

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected, which speaks against the moment conditions."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether the set has finite ends."""
        return bool(np.isfinite(self.intervals).all())

    def _card(self) -> tuple[str, dict[str, str]]:
        pieces = [f"[{number(low)}, {number(high)}]" for low, high in self.intervals]
        pieces = [piece.replace("[-inf", "(-inf").replace("inf]", "inf)") for piece in pieces]
        facts = {"set": " and ".join(pieces) or "empty: every value is rejected", "test": self.test}
        return f"{100 * (1 - self.alpha):g}% confidence set for {self.name}", facts
