"""The data sets that ship with the package; ``data/README.md`` gives their sources."""

from pathlib import Path

import pandas as pd

from gelresid import checks

NAMES = ("wealth", "mroz", "euler", "returns", "employment")


def read_table(name: str) -> pd.DataFrame:
    """Read one of the shipped tables, from inside the wheel or from beside a checkout.

    Parameters
    ----------
    name : str
        The file's name without ``.csv``. For the example data, use :func:`load`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> len(read_table("mroz"))
    753
    """
    installed = Path(__file__).with_name("example_data")
    folder = installed if installed.is_dir() else installed.parents[1] / "data"
    return pd.read_csv(folder / f"{name}.csv")


def load(name: str) -> pd.DataFrame:
    """Load an example data set.

    Parameters
    ----------
    name : {"wealth", "mroz", "euler", "returns", "employment"}
        ``"wealth"``: 9,275 households of the 1991 Survey of Income and Program Participation
        (Abadie 2003; Wooldridge's ``401ksubs``). ``"mroz"``: 753 married women in 1975, of whom
        428 have a wage (Mroz 1987). ``"euler"``: 201 quarters of US consumption growth and real
        returns, with their lags (from FRED and the Bureau of Labor Statistics, through
        statsmodels' ``macrodata``). ``"returns"``: 327 monthly returns, in percent over Treasury
        bills, on US shares as a whole and in three industries (Kenneth French's data library).
        ``"employment"``: an unbalanced panel of 140 British firms from 1976 to 1984 (Arellano
        and Bond 1991).

    Returns
    -------
    DataFrame
        A fresh copy.

    Examples
    --------
    >>> load("euler").columns.tolist()
    ['c', 'R', 'c1', 'R1']
    """
    return read_table(checks.choice(name, NAMES, "The data set's name"))
