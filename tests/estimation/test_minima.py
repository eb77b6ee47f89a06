"""The wider search, and the record of the distinct minima."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gelresid
from gelresid import GELModel, InputError, datasets
from tests.compare import assert_close, assert_same_fit
from tests.estimation.test_starts import market
from tests.estimation.test_units import BOX_COX, box_cox_sample
from tests.reference import direct
from tests.samples import EULER, IV, iv_sample, skewed_sample

TESTS = Path(__file__).parents[1]


def words(result):
    return " ".join(str(result.summary()).split())


@pytest.fixture(scope="module")
def euler():
    model = GELModel(EULER, datasets.load("euler"), params={"beta": 1, "gamma": 1})
    return model.fit(starts=12, seed=0)


@pytest.mark.slow
def test_kmenta_has_the_minima_of_two_other_programs():
    result = market(pd.read_csv(TESTS / "reference" / "data" / "kmenta.csv")).fit("cue", starts=20)
    minima = result.convergence.minima
    assert_close([m.statistic for m in minima], [2.6043119, 3.3082, 4.10356], rtol=2e-6)
    expected = [93.846273, -0.14361866, 0.2238616, 64.737112, 0.18908014, 0.15601986, 0.25074478]
    assert_close(result.params, expected, rtol=1e-6)
    assert_close(list(minima[0].params.values()), expected, rtol=1e-6)
    assert [m.kept for m in minima] == [True, False, False]
    assert "kept as the lowest" in words(result)


def test_degenerate_minimum_is_listed_and_not_kept(euler):
    lowest, kept = euler.convergence.minima
    assert_close([*euler.params, kept.statistic], [1.0041736, 1.275812, 12.910672], rtol=1e-6)
    assert (lowest.remote, lowest.kept, kept.remote, kept.kept) == (True, False, False, True)
    data, (beta, gamma) = datasets.load("euler"), lowest.params.values()
    g = direct.design(data, "c1", "R1") * (beta * data.R * data.c**-gamma - 1).to_numpy()[:, None]
    assert_close(lowest.statistic, direct.statistic(g), rtol=1e-5)
    assert "gamma = -400" in words(euler)
    assert "may degenerate" in words(euler)


@pytest.mark.parametrize("unit", [1, 1e4])
def test_lower_minimum_along_a_valley_is_kept_in_any_units(unit):
    data = box_cox_sample(0)
    model = GELModel(BOX_COX, data.assign(y=data.y * unit), params={"lam": 0.5})
    near = [model.fit(fixed={"lam": lam}).overid_test().statistic for lam in (0.1957, 0.4112)]
    result = model.fit(starts=10)
    assert near[0] < near[1] - 1
    assert_close([m.statistic for m in result.convergence.minima], near, rtol=1e-6)
    assert_close(result.overid_test().statistic, near[0], rtol=1e-6)


def test_search_leaves_the_minimum_beside_its_start():
    extra = ["resid^2 - s^2", "resid^3"]
    model = GELModel(IV, skewed_sample(439, 100), params={"s": 1}, extra_moments=extra)
    start = {"Intercept": 1.257, "x": 1.781, "s": 0.94}
    held = model.fit(fixed={"Intercept": 1.118, "x": 2.363, "s": 0.778}).overid_test().statistic
    for wider in ({}, {"starts": 10}):
        result = model.fit(start_params=start, **wider)
        assert result.overid_test().statistic <= held
        assert any(minimum.statistic > held + 2 for minimum in result.convergence.minima)


@pytest.mark.slow_except("-(el|gmm)$")
@pytest.mark.parametrize("method", ["el", "cue", "etel", "gmm"])
@pytest.mark.parametrize("options", [{}, {"bounds": {"x": (0, 2.2)}}, {"fixed": {"x": 2}}])
def test_single_minimum_is_the_default_fit(method, options):
    model = GELModel(IV, iv_sample(0))
    default, wide = model.fit(method, **options), model.fit(method, starts=6, **options)
    assert_close(wide.params, default.params)
    assert wide.convergence.starts == default.convergence.starts + 6
    assert len(wide.convergence.minima) == len(default.convergence.minima) == 1
    assert "none to another minimum" in words(wide)
    assert "another minimum" not in words(default)


def test_mirror_images_are_one_minimum_and_two_roots_are_two():
    data = iv_sample(0)
    model = GELModel(IV, data, params={"s": 1}, extra_moments="resid^2 - s^2")
    assert len(model.fit(starts=20).convergence.minima) == 1
    roots = GELModel("(z1 - m)^2 - 2 ~ 0 | 1", data, params={"m": 1}).fit(starts=20)
    found = sorted(minimum.params["m"] for minimum in roots.convergence.minima)
    assert_close(found, data.z1.mean() + np.array([-1, 1]) * np.sqrt(2 - data.z1.var(ddof=0)), 1e-5)
    assert "only because it was found first" in words(roots)


def test_seed_decides_the_starts(euler):
    assert euler.model.fit(starts=12, seed=0).convergence == euler.convergence
    assert euler.model.fit(starts=12, seed=1).convergence != euler.convergence


def test_minima_are_saved(euler, tmp_path):
    euler.save(tmp_path / "fit.gel")
    again = gelresid.load(tmp_path / "fit.gel")
    assert again.convergence == euler.convergence
    assert_same_fit(again, euler)


@pytest.mark.parametrize("name", ["format-1.gel", "format-2.gel"])
def test_files_without_minima_open(name):
    convergence = gelresid.load(TESTS / "storage" / name).convergence
    assert convergence.converged
    assert convergence.minima == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "starts must be a whole number"),
        ({"starts": 2.5}, "starts must be a whole number"),
        ({"starts": 10**9}, "starts may be at most"),
        ({"starts": {"x": 1}}, "use start_params"),
        ({"starts": [1, 2]}, "use start_params"),
        ({"seed": 1}, "Give starts= too"),
        ({"starts": 5, "seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        GELModel(IV, iv_sample(0)).fit(**options)
