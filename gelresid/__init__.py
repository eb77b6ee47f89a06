"""Generalised empirical likelihood from formulas, with weighted residual distributions."""

from gelresid import datasets
from gelresid.api import compare, load
from gelresid.curves import Density, DistributionFunction, KernelEstimate
from gelresid.distribution.expectation import Expectation
from gelresid.estimation.carriers import Carrier, CressieRead
from gelresid.estimation.fit import Convergence, Minimum
from gelresid.exceptions import (
    BandwidthWarning,
    ConvergenceError,
    ConvergenceWarning,
    ConvexHullError,
    DataError,
    DataWarning,
    FormulaError,
    GELError,
    GELWarning,
    IdentificationError,
    IdentificationWarning,
    InputError,
    StorageError,
    UnsupportedError,
)
from gelresid.inference.bootstrap import Bootstrap
from gelresid.inference.nonlinear_combinations import Estimate, EstimateTable
from gelresid.inference.results import ConfidenceSet, HypothesisTest
from gelresid.model import GELModel
from gelresid.results import GELResults
from gelresid.results.joint import JointEstimate
from gelresid.results.margins import MarginalEffects
from gelresid.results.prediction import Prediction
from gelresid.version import __version__

__all__ = [
    "BandwidthWarning",
    "Bootstrap",
    "Carrier",
    "ConfidenceSet",
    "Convergence",
    "ConvergenceError",
    "ConvergenceWarning",
    "ConvexHullError",
    "CressieRead",
    "DataError",
    "DataWarning",
    "Density",
    "DistributionFunction",
    "Estimate",
    "EstimateTable",
    "Expectation",
    "FormulaError",
    "GELError",
    "GELModel",
    "GELResults",
    "GELWarning",
    "HypothesisTest",
    "IdentificationError",
    "IdentificationWarning",
    "InputError",
    "JointEstimate",
    "KernelEstimate",
    "MarginalEffects",
    "Minimum",
    "Prediction",
    "StorageError",
    "UnsupportedError",
    "__version__",
    "compare",
    "datasets",
    "load",
]
