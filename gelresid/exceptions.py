"""The errors and warnings of the package."""

import warnings

from gelresid.caller import outside_frame


class GELError(Exception):
    """The root of every error that gelresid raises."""


class InputError(GELError, ValueError):
    """An argument has a value that cannot be used."""


class FormulaError(InputError):
    """A formula, expression or hypothesis cannot be read or evaluated."""


class DataError(InputError):
    """The data cannot be used as they stand."""


class IdentificationError(InputError):
    """The moment conditions do not determine the parameters."""


class ConvexHullError(InputError):
    """No probabilities on the sample were found that satisfy the moment conditions."""


class UnsupportedError(InputError):
    """The theory behind a request does not cover this model or sample."""


class StorageError(InputError):
    """A result cannot be written to, or read from, a file."""


class ConvergenceError(GELError):
    """A number rests on an optimisation whose answer could not be verified."""


class GELWarning(UserWarning):
    """The root of every warning that gelresid gives."""


class ConvergenceWarning(GELWarning):
    """An optimisation stopped short of a verified optimum."""


class IdentificationWarning(GELWarning):
    """A moment is redundant, or a parameter lacks a standard error."""


class DataWarning(GELWarning):
    """The data allow an answer, but a doubtful one."""


class BandwidthWarning(DataWarning):
    """A bandwidth is too small for the theory of the kernel estimates."""


def warn(message: str, category: type[GELWarning]) -> None:
    """Give a warning that points at the user's own line."""
    warnings.warn(message, category, stacklevel=outside_frame()[1] + 1)
