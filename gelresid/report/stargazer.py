"""Lets the stargazer package read our results, without importing it before the user does.

stargazer takes only the classes that were passed to its ``register_class``, and importing it loads
statsmodels and linearmodels. So the registration waits until the user imports it.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import wrapt

from gelresid.estimation.fit import Fit

_MODULE = "stargazer.stargazer"


class _Words(str):
    """Text that stays as it is where stargazer formats a number."""

    def __format__(self, _: str) -> str:
        return str(self)


def describe(result: Any, fit: Fit) -> dict[str, Any]:
    """Give a result's numbers under stargazer's keys."""
    fit.require_converged("stargazer cannot mark a failed fit, as gelresid.compare does, so it")
    params, limits = result.params, result.conf_int()
    fixed = {params.index[position] for position in fit.region.fixed}

    def explained(values: Any) -> dict[str, object]:
        return {
            name: _Words("fixed" if name in fixed else "n/a") if math.isnan(value) else value
            for name, value in values.items()
        }

    return {
        "dependent_variable": result.model.endog_names,
        "cov_names": list(params.index),
        "cov_values": params,
        "cov_std_err": explained(result.bse),
        # stargazer gives three stars to a p-value of NaN, and none to None.
        "p_values": {name: None if math.isnan(p) else p for name, p in result.pvalues.items()},
        "conf_int_low_values": explained(limits[0]),
        "conf_int_high_values": explained(limits[1]),
        "nobs": result.nobs,
        "ngroups": f"{fit.sampling.size:.0f}" if fit.sampling.clustered else None,
        "degree_freedom": result.df_model,
        "degree_freedom_resid": result.df_resid,
        **dict.fromkeys(("r2", "r2_adj", "resid_std_err", "f_statistic", "f_p_value")),
    }


def register(kind: type, translate: Callable[[Any], dict[str, Any]]) -> None:
    """Register a class with stargazer: now if that is imported, or else when it is."""

    def tell(_: object) -> None:
        # Releases without this hook must still import.
        with contextlib.suppress(ImportError):
            from stargazer.translators import register_class

            register_class(kind, translate)

    wrapt.register_post_import_hook(tell, _MODULE)
