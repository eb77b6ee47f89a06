"""A count that could never be run is refused before the work starts."""

import numpy as np
import pytest

from gelresid import InputError, limits
from gelresid.numerics import parallel
from gelresid.simulation import example_b4, run_study, runner, scenario
from gelresid.simulation.__main__ import main
from gelresid.simulation.designs import scenario_law


def forbid(*_, **__):
    pytest.fail("The work was started.")


@pytest.fixture(autouse=True)
def _no_work(monkeypatch):
    """Make a count that gets through fail its test, and not run for days."""
    monkeypatch.setattr(runner, "run_pieces", forbid)
    monkeypatch.setattr(parallel, "piece_sizes", forbid)


@pytest.mark.parametrize(
    "reps",
    [limits.MAX_REPS + 1, 10**12, 1e300, np.int64(2**62), 10**400],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("name", ["bootstrap", "goodness_of_fit", "distribution_overid_test"])
def test_reps(result, name, reps):
    with pytest.raises(InputError, match="reps may be at most 10,000,000. With 9,999"):
        getattr(result, name)(reps=reps)


def test_the_limit_itself_is_allowed():
    assert parallel.read_reps(limits.MAX_REPS) == limits.MAX_REPS
    limits.check_length(range(5), 5, "points", "")


def test_workers(monkeypatch):
    monkeypatch.setattr("joblib.Parallel", forbid)
    with pytest.raises(InputError, match="n_jobs may be at most 1,024. Use -1"):
        next(parallel.run_pieces(abs, [(1,)], [1], n_jobs=10**6, label="draws"))


def test_kernel_order(result):
    for estimate in (result.residual_density, result.residual_cdf):
        with pytest.raises(InputError, match="even, from 2 to 40, not 1000000000000"):
            estimate(order=10**12)


@pytest.mark.parametrize(
    "points",
    [range(10**15), range(10**30), np.broadcast_to(0.5, (10**8, 10**7))],
    ids=lambda value: type(value).__name__,
)
def test_points(result, points):
    cdf = result.residual_cdf()
    for request in (result.residual_density, result.residual_cdf, cdf, cdf.quantile):
        with pytest.raises(InputError, match="points may be at most 100,000,000. Ask for fewer"):
            request(points)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": limits.MAX_DRAWS + 1}, "draws may be at most 1,000,000"),
        ({"sizes": [100, 10**15]}, "Each size may be at most 100,000,000"),
        ({"sizes": range(100, 1200)}, "number of sizes may be at most 1,000"),
        ({"points": range(10**15)}, "number of points may be at most 100,000"),
        ({"draws": 10**6, "points": np.linspace(-5, 5, 25_000)}, "use fewer draws or points"),
    ],
)
def test_study(options, message):
    with pytest.raises(InputError, match=message):
        run_study(example_b4(), **{"sizes": [100], **options})


def test_designs():
    with pytest.raises(InputError, match="n may be at most 100,000,000"):
        scenario(2).draw(np.random.default_rng(0), 10**15)
    with pytest.raises(InputError, match="order may be at most 40"):
        scenario_law(1).roughness(10**15)


def test_command_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--draws", "2000000"])
    assert "draws may be at most 1,000,000" in capsys.readouterr().err
