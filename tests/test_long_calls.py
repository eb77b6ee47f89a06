"""Progress bars, and what an interrupt leaves behind."""

import contextlib
import io

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gelresid import Carrier, GELModel
from gelresid.numerics import progress
from tests.compare import assert_close
from tests.samples import IV

WILD = {"calibration": "bootstrap", "reps": 39, "seed": 0}
CALLS = {
    "starts": lambda result, method: result.model.fit(method, starts=3).params,
    "bootstrap": lambda result, _: result.bootstrap(120, seed=0).params,
    "jackknife": lambda result, method: result.model.fit(method, cov_type="jackknife").bse,
    "nulls": lambda result, _: result.profile_conf_int("x", **WILD),
    "parameters": lambda result, _: result.profile_conf_int(),
    "values": lambda result, _: result.robust_conf_set("x", test="ar").intervals,
}


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


def drawn(stream, work):
    with contextlib.redirect_stderr(stream):
        work()
    return stream.getvalue()


@pytest.mark.slow_except("^(?!values)")
@pytest.mark.parametrize("label", CALLS)
def test_one_bar_appears_once_a_call_has_run_a_while(result, label, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", np.inf)
    assert not drawn(Terminal(), lambda: CALLS[label](result, "el"))
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    text = drawn(Terminal(), lambda: CALLS[label](result, "el"))
    assert f"{label}:" in text
    # A second bar would go on a line of its own.
    assert "\n" not in text


def test_bars_are_drawn_in_a_notebook_and_not_into_a_pipe(result, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    assert not drawn(io.StringIO(), result.profile_conf_int)
    assert "parameters:" in drawn(Cell(), result.profile_conf_int)


def test_an_interrupted_loop_gives_up_its_bar(result, monkeypatch):
    def interrupted():
        for number in progress.shown(range(3), "first"):
            if number:
                raise KeyboardInterrupt

    monkeypatch.setattr(progress, "_DELAY", 0.0)
    with pytest.raises(KeyboardInterrupt) as kept:
        drawn(Terminal(), interrupted)
    assert kept.tb
    assert "parameters:" in drawn(Terminal(), result.profile_conf_int)


class Interruptible:
    """Exponential tilting, which counts its evaluations and can be interrupted after some."""

    def __init__(self):
        self.work, self.limit = 0, np.inf
        self.carrier = Carrier(self, self, self)

    def __call__(self, v):
        self.work += np.size(v)
        if self.work > self.limit:
            self.limit = np.inf
            raise KeyboardInterrupt
        return -np.exp(v)

    def cost(self, call):
        """Give a call's output, and the number of evaluations that it took."""
        before = self.work
        return call(), self.work - before

    def stop_after(self, work):
        self.limit = self.work + work


@pytest.mark.slow_except("^0.5-(?!values)")
@pytest.mark.parametrize("label", CALLS)
@pytest.mark.parametrize("share", [0.05, 0.5])
def test_an_interrupt_spoils_nothing(iv, label, share):
    tilting = Interruptible()
    result, fresh = (GELModel(IV, iv).fit(tilting.carrier) for _ in range(2))
    expected, cost = tilting.cost(lambda: CALLS[label](fresh, tilting.carrier))
    tilting.stop_after(share * cost)
    with threadpool_limits(2):
        threads = threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            CALLS[label](result, tilting.carrier)
        assert threadpool_info() == threads
    assert_close(CALLS[label](result, tilting.carrier), expected, 1e-12)
    assert result.summary().as_text() == fresh.summary().as_text()


@pytest.mark.parametrize("seed", [0, None])
def test_an_interrupted_bootstrap_goes_on(iv, seed):
    tilting = Interruptible()
    result = GELModel(IV, iv).fit(tilting.carrier)
    whole, cost = tilting.cost(lambda: result.bootstrap(600, seed=seed).params)
    tilting.stop_after(0.7 * cost)
    with pytest.raises(KeyboardInterrupt, match=r"\d+ of 600 are done"):
        result.bootstrap(600, seed=seed)
    resumed, rest = tilting.cost(lambda: result.bootstrap(600, seed=seed).params)
    assert rest < 0.75 * cost
    assert resumed.shape == whole.shape
    assert np.allclose(resumed, whole) == (seed is not None)
