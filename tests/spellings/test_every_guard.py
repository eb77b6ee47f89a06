"""Each check, note and resampling method that a linear model can meet, under every spelling."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

from gelresid import GELError, GELModel
from tests.compare import assert_close
from tests.samples import panel_sample


@dataclass
class Fault:
    """A change to a sound model, and what must then be said. ``unlike`` cannot say the same."""

    said: str
    change: str = "y = y"
    regressors: tuple = ("x", "w")
    instruments: tuple = ("z1", "z2", "w")
    options: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    then: object = None
    units: int = 150
    unlike: tuple = ()


# A function's regressors and instruments are not known, so nothing can be said of them by name.
FUNCTION = ("moments",)
OWN = {"regressors": ("x", "w", "d"), "instruments": ("z1", "w", "d")}
FAULTS = {
    "missing values": Fault(
        "Values are missing", "y = y.mask(id == 3)", options={"missing": "raise"}
    ),
    "infinite values": Fault("infinite", "y = y / (id - 3)"),
    "negative weights": Fault("must not be negative", options={"weights": "z1"}),
    "collinear regressors": Fault(
        "collinear|not determine", "d = 2*x", regressors=("x", "d"), units=15
    ),
    "redundant instruments": Fault(
        "Redundant (instruments|moments) were dropped",
        "d = z1 - w",
        instruments=("z1", "z2", "w", "d"),
    ),
    "too few instruments": Fault("parameters? .*but only", instruments=("w",)),
    "a perfect fit": Fault("all zero|only rescales the residual", "y = 2*x - w", units=15),
    "too few clusters": Fault("more clusters than moments", "g = id % 3", options={"groups": "g"}),
    "few treated clusters": Fault(
        r"clusters is low for '\w*d' \(2\.\d",
        "d = 1.0*(id < 2)*(t > 1)",
        options={"groups": "id"},
        **OWN,
    ),
    "few treated rows": Fault(
        r"rows is low for '\w*d' \([34]\.\d", "d = 1.0*(id < 3)*(t == 0)*(f == 1)", **OWN
    ),
    "rounding": Fault("absorb 'd' up to rounding", "d = (t/7 + 1e-8*z2)", unlike=FUNCTION, **OWN),
    "weak instruments": Fault("instruments may be weak", "x = x - z1/2 - z2/2", unlike=FUNCTION),
    "a rejected model": Fault("restrictions are rejected", "y = y + z2/2"),
    "uneven probabilities": Fault("very uneven", "y = y + 9*(z2 - z1)"),
    "negative probabilities": Fault(
        "probability is negative in", "y = y + z2", fit={"method": "cue"}
    ),
    "a small sample": Fault("cannot be trusted", "y = 2*x + w + (y - 2*x - w)**3", units=5),
    "an estimate on its bound": Fault("is on its bound", fit={"bounds": {"x": (3.0, None)}}),
    "a restriction": Fault("Imposed, not estimated", fit={"fixed": {"x": 2.0}}),
    "no convergence": Fault("did not converge", "y = y + z2", fit={"maxiter": 0}),
    "a jackknife that fails": Fault(
        "jackknife gives no standard error for",
        "d = 1.0*(id < 1)*(t > 1)",
        options={"groups": "id"},
        fit={"cov_type": "jackknife"},
        units=20,
        **OWN,
    ),
    "atoms": Fault("point mass", "d = y.clip(lower=0)", then=lambda r: r.density("d", [1.0])),
    "an edge": Fault("pile up at an edge", "d = z1**2", then=lambda r: r.cdf("d", [1.0])),
    "a summary taken as known": Fault(
        "treat it as known", then=lambda r: r.expectation("y - mean(z1)")
    ),
}


def sample(units, change="y = y"):
    data = panel_sample(0, units, 4).assign(f=lambda d: 1 + d.id % 7 // 6)
    return data.eval(change, engine="python")


def spelled(spelling, data, regressors, instruments, **options):
    """Write y on some regressors with period effects; also give the prefix of the names."""
    dummies = " + C(t)" * (spelling != "absorbed")
    formula = f"y ~ {' + '.join(regressors)}{dummies} | {' + '.join(instruments)}{dummies}"
    if spelling == "counted":
        return GELModel(formula, data, freq_weights="f", **options)
    data = data.loc[data.index.repeat(data.f)].reset_index(drop=True)
    if spelling == "absorbed":
        return GELModel(formula, data, absorb="t", **options)
    if spelling != "moments":
        return GELModel({"eq": formula} if spelling == "system" else formula, data, **options)

    designs = {}

    def moments(params, frame):
        if len(frame) not in designs:
            periods = np.eye(4)[frame.t]
            x, z = (np.column_stack([periods, frame[list(v)]]) for v in (regressors, instruments))
            designs[len(frame)] = frame.y.to_numpy(), x, z
        y, x, z = designs[len(frame)]
        return z * (y - x @ params)[:, None]

    starts = dict.fromkeys(["t0", "t1", "t2", "t3", *regressors], 0.0)
    return GELModel.from_moments(moments, data, starts, **options)


SPELLINGS = ["dummies", "absorbed", "counted", "system", "moments"]


@pytest.mark.slow_except("(absorbed|system)$|values")
@pytest.mark.parametrize(
    ("name", "spelling"), [(n, s) for n in FAULTS for s in SPELLINGS if s not in FAULTS[n].unlike]
)
def test_it_is_said(name, spelling):
    fault, prefix = FAULTS[name], "eq_" * (spelling == "system")
    arguments = {
        key: {prefix + k: v for k, v in value.items()} if isinstance(value, dict) else value
        for key, value in fault.fit.items()
    }
    data = sample(fault.units, fault.change)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = spelled(spelling, data, fault.regressors, fault.instruments, **fault.options)
            result = model.fit(**arguments)
            said = list(result.summary().notes)
            if fault.then:
                fault.then(result)
        except GELError as error:
            said = [str(error)]
    said = " ".join([*said, *(str(warning.message) for warning in caught)])
    assert re.search(fault.said, said), said


RESAMPLING = {
    "jackknife": lambda model, x: model.fit(cov_type="jackknife").bse[x],
    "bootstrap": lambda model, x: model.fit().bootstrap(39, seed=0).conf_int().loc[x],
    "wild bootstrap": lambda model, x: (
        model.fit("cue").lr_test(f"{x} = 1.9", calibration="bartlett", reps=12, seed=0).pvalue
    ),
}


@pytest.mark.slow_except("absorbed|counted|system")
@pytest.mark.parametrize("spelling", SPELLINGS[1:])
@pytest.mark.parametrize("method", RESAMPLING)
def test_clusters_are_resampled_alike(method, spelling):
    # A likelihood ratio that also reweights the dummies' moments is another statistic.
    rtol = 0.3 if (method, spelling) == ("wild bootstrap", "absorbed") else 1e-4
    found = [
        RESAMPLING[method](
            spelled(own, sample(60), ["x", "w"], ["z1", "w"], groups="id"),
            "eq_x" if own == "system" else "x",
        )
        for own in ("dummies", spelling)
    ]
    assert_close(*found, rtol=rtol)


@pytest.mark.parametrize("spelling", SPELLINGS[1:])
def test_the_jackknife_of_rows_is_alike(spelling):
    errors = [
        spelled(own, sample(14), ["x", "w"], ["z1", "w"]).fit(cov_type="jackknife").bse
        for own in ("dummies", spelling)
    ]
    assert_close(*(pd.Series(e).filter(regex="^(eq_)?[xw]$").sort_index() for e in errors), 1e-5)
