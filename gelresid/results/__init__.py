"""The result that a user holds after a fit. Each module has the members for one purpose."""

from gelresid.results.outcomes import Outcomes
from gelresid.results.quantiles import Quantiles
from gelresid.results.reports import Reports


class GELResults(Reports, Outcomes, Quantiles):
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
