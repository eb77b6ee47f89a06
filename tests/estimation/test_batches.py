"""A batch of resamples against the guarded solver on each, for every kind of model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gelresid import GELModel
from gelresid.estimation.criteria import Profile
from gelresid.estimation.refits import attempt_each
from gelresid.estimation.search import attempt
from gelresid.inference import calibration, resampling, wild_minima
from gelresid.simulation import scenario
from tests import samples
from tests.compare import assert_close
from tests.samples import IV, count_sample, iv_sample

CURVED = "y ~ exp(linear(x)) | poly(x, 3)"


def box_cox():
    x, error = np.random.default_rng(0).normal(size=(2, 300))
    data = {"y": 1e4 * (6 + x + error / 2) ** 2, "x": x}
    return GELModel("boxcox(y, lam) ~ x | poly(x, 3)", data, params={"lam": 0.4})


def by_function():
    def moments(params, data):
        return (data[0] - np.exp(params[0] + params[1] * data[1]))[:, None] * np.vander(data[1], 3)

    data = count_sample(0)
    return GELModel.from_moments(moments, (data.y.values, data.x.values), {"a": 0.5, "b": 0.5})


MODELS = {
    "nonlinear": lambda: GELModel(CURVED, count_sample(0)),
    "weighted": lambda: GELModel(CURVED, count_sample(0), weights=1 + np.arange(200) % 3),
    "repeated": lambda: GELModel(CURVED, count_sample(0), freq_weights=1 + np.arange(200) % 3),
    "clustered": lambda: GELModel(IV, samples.clustered_sample(0), groups="g"),
    "clustered nonlinear": lambda: GELModel(CURVED, count_sample(0), groups=np.arange(200) // 2),
    "smoothed": lambda: GELModel(IV, samples.serial_sample(0), smooth=("bartlett", 2.5)),
    "extra": lambda: GELModel(
        IV, iv_sample(0, 400), params={"s": 1}, extra_moments="resid^2 - s^2"
    ),
    "asinh": lambda: GELModel(
        samples.IHS, scenario(1).draw(np.random.default_rng(0), 2000)[0], params={"theta": 0.1}
    ),
    "Box-Cox": box_cox,
    "function": by_function,
    **samples.KINDS,
    # With the saved sample's 80 rows, many resamples have rival minima and leave the batch.
    "quantile": lambda: GELModel("y1 ~ x | z1 + z2", samples.system_sample(0, 400), quantile=0.4),
}
WAYS = [("el", {}), ("gmm", {}), ("et", {"adjust": True})]


def counted(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: (calls.append(1), original(*given))[1])
    return calls


@pytest.fixture(
    params=[(k, *way) for k in MODELS for way in WAYS if (k, way[0]) != ("Box-Cox", "gmm")], ids=str
)
def fitted(request):
    kind, method, options = request.param
    return MODELS[kind]().fit(method, **options)


def test_bootstrap(fitted, monkeypatch):
    singles = counted(monkeypatch, resampling, "_refit")
    together = fitted.bootstrap(8, seed=0)._replicates
    assert len(singles) <= 2
    monkeypatch.setattr(resampling, "batched", lambda fit: None)
    singly = fitted.bootstrap(8, seed=0)._replicates
    assert_close((together.params - singly.params) / singly.errors, 0, atol=1e-5)
    assert_close(together.errors, singly.errors, 1e-5)
    assert_close(together.statistics, singly.statistics, 1e-5, 1e-6)


def test_wild_bootstrap(fitted, monkeypatch):
    name = fitted.params.index[-1]
    value = {name: fitted.params[name] + fitted.bse[name] / 2}
    null = fitted.model.fit("cue", fixed=value)._fit
    ratio = calibration.Ratio(fitted._fit, null.params, null.region)
    draws = calibration.Calibration("bootstrap", 8, 0, 1)._draws
    singles = counted(monkeypatch, wild_minima, "_one_by_one")
    together = draws(ratio)
    assert len(singles) <= 2
    monkeypatch.setattr(wild_minima, "can_batch", lambda *_: False)
    assert_close(together, draws(ratio), 1e-6, 1e-7)


@pytest.mark.parametrize("kind", ["clustered nonlinear", "dynamic", "system"])
@pytest.mark.parametrize("method", ["el", "gmm"])
def test_jackknife(kind, method, monkeypatch):
    singles = counted(monkeypatch, resampling, "_refit")
    together = MODELS[kind]().fit(method, cov_type="jackknife").bse
    assert not singles
    monkeypatch.setattr(resampling, "can_batch", lambda *_: False)
    assert_close(together, MODELS[kind]().fit(method, cov_type="jackknife").bse, 1e-5)


@pytest.mark.filterwarnings("ignore::gelresid.IdentificationWarning")
def test_bounds_and_mirror_images_are_left_to_the_guarded_solver(monkeypatch):
    data = scenario(1).draw(np.random.default_rng(1), 200)[0]
    model = GELModel(samples.IHS, data, params={"theta": 0.1})
    results = [model.fit(), model.fit(bounds={"theta": (0.03, 0.12)})]
    together = [result.bootstrap(30, seed=0).params for result in results]
    assert together[0].theta.min() == pytest.approx(0, abs=1e-12)
    assert_close(together[1].theta.agg(["min", "max"]), [0.03, 0.12])
    monkeypatch.setattr(resampling, "batched", lambda fit: None)
    for result, params in zip(results, together, strict=True):
        assert_allclose(params, result.bootstrap(30, seed=0).params, atol=1e-6)


@pytest.mark.parametrize("kind", ["nonlinear", "clustered"])
def test_critical_value_is_that_of_draws_solved_in_full(kind):
    model = MODELS[kind]()
    fit, chosen, starts = model.fit()._fit, calibration.Calibration("bootstrap", 199, 0, 1), None
    for shift in (0.10, 0.11):
        null = model.fit(fixed={"x": fit.estimates[1] + shift})._fit
        ratio = calibration.Ratio(fit, null.params, null.region)
        critical, starts = chosen.critical_value(ratio, 0.05, starts)
        assert_close(critical, calibration._with_ties(np.sort(chosen._draws(ratio))[-10]), 1e-8)


@pytest.mark.filterwarnings("ignore::gelresid.GELWarning")
def test_resamples_with_rival_minima_end_where_single_fits_do(monkeypatch):
    rng = np.random.default_rng(2)
    z, (error, noise) = rng.normal(size=(4, 100)), rng.normal(size=(2, 100))
    data = samples.iv_frame(rng, z, error, error + noise).eval("p = exp(0.1*y)")
    result = GELModel("boxcox(p, a) ~ x | z1 + z2 + z3 + z4", data, params={"a": 0.1}).fit()
    together = result.bootstrap(60, seed=1)._replicates.statistics
    monkeypatch.setattr(resampling, "batched", lambda fit: None)
    assert_allclose(together, result.bootstrap(60, seed=1)._replicates.statistics, 1e-4, 1e-5)


@pytest.mark.filterwarnings("ignore::gelresid.GELWarning")
def test_a_weak_linear_resample_is_taken_to_its_lowest_minimum():
    mended = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        z, error = rng.normal(size=(6, 100)), rng.standard_t(3, 100)
        data = samples.iv_frame(rng, z, error * np.exp(z[0]), error, strength=0.0)
        fit = GELModel(f"y ~ 0 + x | {' + '.join(data.columns[2:])}", data).fit("cue")._fit
        setup, start = (Profile(fit.problem, fit.method.carrier), fit.region), np.zeros(1)
        mended += attempt(*setup, start, fit.method).point.value > fit.value + 1e-3
        assert_close(attempt_each(*setup, [start], fit.method).point.value, fit.value, 1e-6)
    assert mended
