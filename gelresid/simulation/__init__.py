"""Monte Carlo studies of the residual density and distribution function estimators."""

from gelresid.simulation.designs import Design, ErrorLaw, example_b4, scenario
from gelresid.simulation.runner import run_study
from gelresid.simulation.study import Study

__all__ = ["Design", "ErrorLaw", "Study", "example_b4", "run_study", "scenario"]
