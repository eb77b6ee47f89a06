"""Progress bars, and what an interrupt leaves behind."""

import contextlib
import io
import itertools

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gelresid import GELModel
from gelresid.estimation import saddle
from gelresid.inference import resampling
from gelresid.numerics import progress
from tests.compare import assert_close
from tests.samples import IV, iv_sample

CALLS = {
    "starts": lambda result: result.model.fit(starts=3).params,
    "bootstrap": lambda result: result.bootstrap(120, seed=0).params,
    "jackknife": lambda result: result.model.fit(cov_type="jackknife").bse,
    "nulls": lambda result: result.profile_conf_int("x", calibration="bootstrap", reps=39, seed=0),
    "parameters": lambda result: result.profile_conf_int(),
    "values": lambda result: result.robust_conf_set("x", test="ar").intervals,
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


@pytest.mark.parametrize("label", CALLS)
def test_one_bar_appears_once_a_call_has_run_a_while(result, label, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", np.inf)
    assert not drawn(Terminal(), lambda: CALLS[label](result))
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    text = drawn(Terminal(), lambda: CALLS[label](result))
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


@pytest.mark.parametrize("label", CALLS)
@pytest.mark.parametrize("passes", [1, 3])
def test_an_interrupt_spoils_nothing(iv, result, label, passes, monkeypatch):
    expand, count = saddle.expand, itertools.count()

    def interrupted(*arguments):
        if next(count) == passes:
            raise KeyboardInterrupt
        return expand(*arguments)

    fresh = GELModel(IV, iv).fit()
    monkeypatch.setattr(saddle, "expand", interrupted)
    with threadpool_limits(2):
        threads = threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            CALLS[label](result)
        assert threadpool_info() == threads
    assert_close(CALLS[label](result), CALLS[label](fresh), 1e-12)
    assert result.summary().as_text() == fresh.summary().as_text()


@pytest.mark.parametrize("seed", [0, None])
def test_an_interrupted_bootstrap_goes_on(seed, monkeypatch):
    result, pieces, piece = GELModel(IV, iv_sample(0)).fit(), [], resampling._piece

    def interrupted(*arguments):
        pieces.append(None if len(pieces) == 2 else piece(*arguments))
        if pieces[-1] is None:
            raise KeyboardInterrupt
        return pieces[-1]

    monkeypatch.setattr(resampling, "_piece", interrupted)
    with pytest.raises(KeyboardInterrupt, match="512 of 600 are done"):
        result.bootstrap(600, seed=seed)
    resumed = result.bootstrap(600, seed=seed).params
    assert len(pieces) == 4
    assert_close(resumed[:256], pieces[0].params)
    again = result.bootstrap(600, seed=seed).params
    assert np.allclose(resumed, again) == (seed is not None)
