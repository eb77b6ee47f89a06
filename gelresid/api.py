"""The package's functions on whole results."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from gelresid import checks
from gelresid.exceptions import InputError
from gelresid.model import GELModel
from gelresid.results import GELResults

if TYPE_CHECKING:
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


def compare(results: Iterable[GELResults] | Mapping[str, GELResults]) -> "Summary":
    """Set results side by side, in a table that renders like a summary.

    Parameters
    ----------
    results : list or dict of GELResults
        The keys of a dict head the columns.

    Examples
    --------
    >>> from gelresid import datasets
    >>> model = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz"))
    >>> table = compare([model.fit("el"), model.fit("cue")])
    >>> latex = table.as_latex()
    """
    from gelresid.report.summary import comparison

    if isinstance(results, Mapping):
        named = {str(name): result for name, result in results.items()}
    else:
        named = {
            f"({number})": result for number, result in enumerate(checks.as_list(results), start=1)
        }
    if not all(isinstance(result, GELResults) for result in named.values()):
        raise InputError(
            "compare takes the results of GELModel.fit. To include other models, use statsmodels' "
            "summary_col or maketables' ETable."
        )
    return comparison(named, [result.model.endog_names for result in named.values()])
