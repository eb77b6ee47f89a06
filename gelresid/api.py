"""The package's functions on whole results."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from gelresid import checks
from gelresid.exceptions import InputError
from gelresid.model import GELModel
from gelresid.report import stargazer
from gelresid.results import GELResults

if TYPE_CHECKING:
    from gelresid.report.selection import Names
    from gelresid.report.statistics import Wanted
    from gelresid.report.tables import Summary


def load(
    path: str | os.PathLike[str],
    functions: Mapping[str, object] | None = None,
    *,
    trust: bool = False,
) -> GELResults:
    """Open a saved result, without refitting and without running code from the file.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        Whatever of your own the model used, by name: the functions in its formula, ``moments``,
        ``residual`` and ``jacobian``, or ``carrier``. The error for a missing one lists them.
    trust : bool
        Also allow methods and attributes that are not in the formula language, such as
        ``x.str.lower()``. That lets the file run any code.

    Returns
    -------
    GELResults

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from gelresid import datasets
    >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(path := pathlib.Path(folder, "wage.gel"))
    ...     load(path).params.equals(res.params)
    True
    """
    from gelresid.storage.record import read_result

    if functions is not None and not isinstance(functions, Mapping):
        raise InputError("functions must map names to functions, such as {'moments': moments}.")
    built, fit = read_result(path, dict(functions or {}), trust)
    return GELResults(GELModel._around(built), built, fit)


def compare(
    results: Iterable[GELResults] | Mapping[str, GELResults],
    *,
    stars: bool | float | Iterable[float] | Mapping[str, float] = False,
    keep: "Names | None" = None,
    drop: "Names | None" = None,
    rename: Mapping[str, str] | Callable[[str], str] | None = None,
    stats: "Wanted | None" = None,
    decimals: int | None = None,
    title: str = "Comparison of GEL results",
) -> "Summary":
    """Set results side by side, with standard errors under the estimates.

    A fit that did not converge has no stars, and is marked whatever the other arguments say.
    A term that the fits spell in different ways, as ``a:b`` and ``b:a``, has one row.

    Parameters
    ----------
    results : list or dict of GELResults
        The keys of a dict head the columns.
    stars : bool, list of float, or dict
        ``True`` gives one, two and three stars to a two-sided p-value below 0.1, 0.05 and 0.01.
        A list gives other levels, and a dict such as ``{"+": 0.1, "*": 0.05}`` other marks.
    keep, drop : str or list of str, optional
        The coefficients to show, in that order, and those to leave out. A name is a coefficient
        such as ``"C(g)[T.b]"`` or a whole term such as ``"C(g)"``. It is never read as a pattern;
        for that, pass ``re.compile(...)``.
    rename : dict or callable, optional
        Labels for coefficients, whole terms and the left side, or a function from a
        coefficient's name to its label. A dict's label for a variable is also used inside its
        interactions. ``keep`` and ``drop`` take the original names.
    stats : list or dict, optional
        The rows below the coefficients, from ``"method"``, ``"left_side"``, ``"quantile"``,
        ``"nobs"``, ``"clusters"``, ``"effective_size"``, ``"k_moments"``, ``"df_overid"``,
        ``"cov_type"``, ``"converged"``, ``"first_stage_f"``, ``"lr"``, ``"lm"``, ``"j"``,
        ``"lr_pvalue"``, ``"lm_pvalue"`` and ``"j_pvalue"``. A dict, alone or in the list, maps your
        own label to such a name, to a function of a result, or to a list with a value for each.
    decimals : int, optional
        The decimal places of estimates, standard errors and statistics; by default each has four
        significant digits. A number that would round to zero keeps two significant digits.
    title : str
        ``""`` gives none.

    Returns
    -------
    Summary
        It renders with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

    Examples
    --------
    >>> from gelresid import datasets
    >>> formula = "lwage ~ exper + expersq | educ | motheduc + fatheduc"
    >>> model = GELModel(formula, datasets.load("mroz"))
    >>> fits = {"EL": model.fit("el"), "CUE": model.fit("cue")}
    >>> labels = {"educ": "Schooling"}
    >>> table = compare(fits, stars=True, keep="educ", rename=labels, stats="nobs", decimals=2)
    >>> table.tables[0].data[1:]
    [['Schooling', '0.06*', '0.06*'], ['', '(0.03)', '(0.03)'], ['Observations', '428', '428']]
    """
    from gelresid.report.comparison import comparison
    from gelresid.report.statistics import Entry

    if isinstance(results, Mapping):
        named = [(str(name), result) for name, result in results.items()]
    else:
        named = [(f"({n})", result) for n, result in enumerate(checks.as_list(results), start=1)]
    if not all(isinstance(result, GELResults) for _, result in named):
        raise InputError(
            "compare takes the results of GELModel.fit. To include other models, use stargazer, "
            "statsmodels' summary_col or maketables' ETable."
        )
    entries = [Entry(name, result, result._built, result._fit) for name, result in named]
    return comparison(
        entries,
        stars=stars,
        keep=keep,
        drop=drop,
        rename=rename,
        stats=stats,
        decimals=decimals,
        title=title,
    )


stargazer.register(GELResults, lambda result: stargazer.describe(result, result._fit))
