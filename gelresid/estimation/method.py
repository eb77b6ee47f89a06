"""The estimator that a fit uses, and the settings of its solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation import carriers
from gelresid.estimation.carriers import Carrier
from gelresid.exceptions import InputError, UnsupportedError

COV_TYPES = ("robust", "implied", "misspecified", "many", "jackknife")
_NAMED = {
    "el": ("gel", carriers.EL),
    "et": ("gel", carriers.ET),
    "cue": ("gel", carriers.CUE),
    "hd": ("gel", carriers.HELLINGER),
    "etel": ("etel", carriers.ET),
    "gmm": ("gmm", carriers.CUE),
}
_TITLES = {
    "EL": "Empirical likelihood",
    "ET": "Exponential tilting",
    "CUE": "Continuous updating",
    "HD": "Hellinger distance",
    "ETEL": "Exponentially tilted empirical likelihood",
    "GMM": "Two-step GMM",
}


@dataclass(frozen=True)
class Method:
    """``family`` is "gel", "etel" or "gmm"; ``carrier`` gives the implied probabilities."""

    family: str
    carrier: Carrier
    adjust: bool = False
    cov_type: str = "robust"
    maxiter: int = 100
    tol: float = 1e-9

    @property
    def name(self) -> str:
        """Give the short name."""
        return self.carrier.name if self.family == "gel" else self.family.upper()

    @property
    def title(self) -> str:
        """Give the name in words."""
        return _TITLES.get(self.name, self.name) + (", adjusted" if self.adjust else "")

    def adjustment(self, size: float) -> float:
        """Give the level of Chen, Variyath and Abraham's added observation, or 0 for none."""
        return max(1.0, float(np.log(size)) / 2) if self.adjust else 0.0


def read_method(method: Any, adjust: Any, cov_type: Any, maxiter: Any, tol: Any) -> Method:
    """Check the arguments of ``fit`` that choose the estimator."""
    if isinstance(method, Carrier):
        family, carrier = "gel", method
    elif isinstance(method, str) and method.lower() in _NAMED:
        family, carrier = _NAMED[method.lower()]
    else:
        raise InputError(
            f"method must be one of {checks.listing(_NAMED)}, CressieRead(gamma) or a Carrier, "
            f"not {method!r}."
        )
    cov_type = checks.choice(cov_type, COV_TYPES, "cov_type")
    if not 0 < checks.finite(tol, "tol") < 1:
        raise InputError(f"tol is in standard errors, and must lie between 0 and 1, not {tol!r}.")
    if family == "gmm" and (adjust or cov_type == "misspecified"):
        raise UnsupportedError(
            "adjust=True and cov_type='misspecified' belong to the GEL saddle point, which "
            "two-step GMM does not have. Use method='cue', its one-step counterpart."
        )
    if adjust and cov_type == "misspecified":
        raise UnsupportedError(
            "cov_type='misspecified' does not cover the observation that adjust=True adds. Use "
            "method='et' without adjustment."
        )
    return Method(family, carrier, bool(adjust), cov_type, checks.whole(maxiter, "maxiter", 0), tol)
