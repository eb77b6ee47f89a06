import contextlib
import dataclasses
import functools
import os
import re
import signal
import tempfile

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import integrate, stats

from gelresid import GELModel, InputError
from gelresid.estimation.method import read_method
from gelresid.simulation import Design, example_b4, published, run_study, runner, scenario
from gelresid.simulation.__main__ import main
from gelresid.simulation.designs import scenario_law
from gelresid.simulation.draws import Cell, build
from gelresid.simulation.fits import Draws
from tests.compare import assert_close
from tests.studies import agreement

GRID = np.linspace(-5, 5, 101)
SMALL = {"sizes": [60], "draws": 30, "methods": ["el"], "points": GRID}
LINEAR = dataclasses.replace(example_b4(), moments=(3,))
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "processes": True}


@pytest.fixture
def short_pieces(monkeypatch):
    monkeypatch.setattr(runner, "_DRAWS_A_PIECE", (10, 10))


@pytest.mark.parametrize(
    ("number", "printed"), [(2, (0.595872, 0.738786)), (3, (0.372818, 0.499502))]
)
def test_roughness_constants_are_the_papers(number, printed):
    law = scenario_law(number)
    assert_close([law.roughness(4) ** (-1 / 9), law.roughness(3) ** (-1 / 7)], printed, atol=1e-6)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_draws_follow_the_stated_law(number):
    design = scenario(number)
    data, errors = design.draw(np.random.default_rng(0), 5000)
    assert stats.kstest(errors, design.cdf).pvalue > 0.01
    assert_close([data.x.mean(), data.x.std(), errors.std()], [0, 1, 1], atol=0.05)
    assert_close(np.arcsinh(0.08 * data.y) / 0.08, 1 + 2 * data.x + errors)


def test_example_b4_is_student():
    assert_close(example_b4(5, 2).pdf(GRID), stats.t.pdf(GRID, 5, scale=2), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::gelresid.IdentificationWarning")
def test_runner_gives_what_the_public_estimators_give():
    design, count = scenario(2), 6
    row = (
        run_study(design, [500], count, methods=["et"], points=GRID)
        .feasible.query("k_moments == 4")
        .iloc[-1]
    )
    cell, curves, known = Cell(design, 500, 0, GRID, {}, {}, {}, ()), [], []
    options = {"bandwidth": design.bandwidth(500, "cdf"), "proper": False}
    for data, errors in map(cell.sample, range(count)):
        result = GELModel("asinh(theta*y)/theta ~ x | poly(x, 3)", data, params={"theta": 0.1}).fit(
            "et"
        )
        curves.append(result.residual_cdf(GRID, **options).values)
        known.append(
            GELModel("u ~ 0 | 0", {"u": errors}).fit().residual_cdf(GRID, **options).values
        )
    ours, best = (
        integrate.trapezoid((np.array(c) - design.cdf(GRID)) ** 2, GRID) for c in (curves, known)
    )
    expected = [ours.mean(), stats.sem(ours), integrate.trapezoid(np.var(curves, axis=0), GRID)]
    expected += [ours.mean() / best.mean(), stats.ttest_rel(ours, best).pvalue]
    assert (row.target, row.weighted) == ("cdf", True)
    assert_close(
        row[["mise", "mise_se", "ivar", "mise_ratio", "mise_pvalue"]].astype(float),
        expected,
        rtol=1e-3,
    )


@pytest.mark.slow
def test_slice_of_the_papers_first_table():
    study = run_study(scenario(1), [500], 150)
    known, fitted = published.infeasible_beside_paper(study), published.feasible_beside_paper(study)
    assert len(known) == 2
    assert ((known.mise - known.paper_mise).abs() < 3.5 * known.mise_se).all()
    over = fitted[fitted.k_moments > 3]
    assert len(over) == 24
    assert ((over.mise_ratio - over.paper_mise).abs() < 3.5 * over.mise_ratio_se).all()


@pytest.mark.slow
def test_own_design_counts_its_failures():
    def draw(rng, n):
        errors = rng.normal(size=n)
        return pd.DataFrame({"y": errors, "v": rng.normal(1.3, 1, n)}), errors

    options = {"extra_moments": ["v"]}
    design = Design(
        "mine", draw, "y ~ 1", stats.norm.pdf, stats.norm.cdf, lambda *_: "normal", options
    )
    study = run_study(design, [10], 30, methods=["el"], points=GRID)
    cell = Cell(design, 10, 0, GRID, {}, {}, {}, ())
    impossible = sum(cell.sample(number)[0].v.min() > 0 for number in range(30))
    assert 0 < impossible < 30
    assert len(study.feasible) == 4
    assert (study.feasible.failures == impossible).all()
    assert f"{impossible} of 30" in repr(study)


@pytest.mark.slow_except("False")
@pytest.mark.usefixtures("short_pieces")
@pytest.mark.parametrize("asked", [True, False])
def test_resumes_after_being_stopped(tmp_path, monkeypatch, asked):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    calls, work = [], runner.run_draws

    def interrupted(cell, first, count):
        calls.append(first)
        if calls == [0, 10]:
            raise KeyboardInterrupt
        return work(cell, first, count)

    expected = run_study(LINEAR, **SMALL).feasible
    assert np.isfinite(expected.mise).all()
    monkeypatch.setattr(runner, "run_draws", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        run_study(LINEAR, checkpoint=tmp_path if asked else None, **SMALL)
    folder = re.search("checkpoint='(.*)'", caught.value.__notes__[0])[1]
    assert run_study(LINEAR, checkpoint=folder, **SMALL).feasible.equals(expected)
    assert calls == [0, 10, 10, 20]
    assert not run_study(LINEAR, checkpoint=folder, seed=1, **SMALL).feasible.equals(expected)


def test_a_checkpoint_is_not_reused_for_another_function(tmp_path):
    def run(power, **options):
        functions = {"own": lambda y: np.sign(y) * np.abs(y) ** power}
        design = dataclasses.replace(
            scenario(1), formula="own(y) ~ x", options={}, moments=(), functions=functions
        )
        return run_study(design, **SMALL | {"draws": 3}, **options).feasible

    assert not run(1.0, checkpoint=tmp_path).equals(run(0.5))
    assert run(0.5, checkpoint=tmp_path).equals(run(0.5))
    assert run(1.0, checkpoint=tmp_path).equals(run(1.0))
    assert len(list(tmp_path.iterdir())) == 2


def capped(values, cap):
    return np.minimum(values, cap)


@pytest.mark.parametrize(
    "function",
    [
        lambda cap: lambda y: capped(y, cap),
        lambda cap: lambda y, most={"cap": cap}: capped(y, most["cap"]),
        lambda cap: functools.partial(capped, cap=np.array([cap])),
    ],
)
def test_a_checkpoint_sees_a_value_that_the_first_draw_does_not(function, tmp_path):
    for cap in (1e6, 2e6, 1e6):
        own = {"formula": "own(y) ~ x", "functions": {"own": function(cap)}}
        design = dataclasses.replace(scenario(1), options={}, moments=(), **own)
        run_study(design, **SMALL | {"draws": 2}, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
@pytest.mark.usefixtures("short_pieces")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_same_numbers_on_processes_and_on_dask(result):
    def both(jobs):
        design = dataclasses.replace(LINEAR, bandwidth=lambda n, target: 0.5)
        return run_study(design, n_jobs=jobs, **SMALL).feasible, result.bootstrap(
            600, seed=0, n_jobs=jobs
        ).params

    expected, found = both(1), [both(2)]
    with joblib.parallel_config(backend="multiprocessing"):
        found.append(both(2))
    assert np.isfinite([*expected[0].mise, *expected[1].to_numpy().ravel()]).all()
    with (
        LocalCluster(**CLUSTER, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            found.append(both(-1))
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 2
    for study, params in found:
        assert study.equals(expected[0])
        assert params.equals(expected[1])


@pytest.mark.slow
@pytest.mark.usefixtures("short_pieces")
def test_dask_gives_the_serial_numbers_when_a_worker_is_killed(tmp_path):
    def draw(own, marker, draws, rng, n):
        """Kill the first of this test's workers that gets half way through a piece."""
        draws.append(n)
        if os.getpid() in workers and len(draws) == 5:
            with contextlib.suppress(FileExistsError):
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
        return own(rng, n)

    settings, marker = SMALL | {"draws": 80}, tmp_path / "killed"
    with (
        LocalCluster(**CLUSTER, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.run(os.getpid).values())
        design = dataclasses.replace(LINEAR, draw=functools.partial(draw, LINEAR.draw, marker, []))
        with joblib.parallel_config(backend="dask"):
            found = run_study(design, n_jobs=-1, **settings)
        assert marker.exists()
        assert len(workers - set(client.run(os.getpid).values())) == 1
    assert found.feasible.equals(run_study(LINEAR, **settings).feasible)


def _with_groups(rng, n):
    data, errors = scenario(1).draw(rng, n)
    return data.assign(g=np.arange(n) // 2), errors


@pytest.mark.slow_except("-el$")
@pytest.mark.filterwarnings("ignore::gelresid.GELWarning")
@pytest.mark.parametrize("method", ["el", "cue", "gmm"])
@pytest.mark.parametrize(
    ("formula", "n", "options"),
    [
        ("asinh(theta*y)/theta ~ x | poly(x, 3)", 100, {"params": {"theta": 0.1}}),
        ("asinh(theta*y)/theta ~ x | poly(x, 2)", 400, {"params": {"theta": 0.1}}),
        ("asinh(0.08*y)/0.08 ~ x | poly(x, 3)", 300, {"groups": "g"}),
        ("asinh(0.08*y)/0.08 ~ x | poly(x, 2)", 300, {"smooth": 1}),
        ("asinh(0.08*y)/0.08 ~ x | poly(x, 2)", 300, {"quantile": 0.5}),
    ],
)
def test_draws_solved_together_are_the_public_fits(formula, n, options, method, monkeypatch):
    design = dataclasses.replace(scenario(1), formula=formula, options=options)
    frames = [_with_groups(np.random.default_rng(seed), n)[0] for seed in range(12)]
    samples, singles = Draws({i: build(design, data) for i, data in enumerate(frames)}), []
    singly = samples.singly
    monkeypatch.setattr(
        samples, "singly", lambda rest, *more: singly(singles.extend(rest) or rest, *more)
    )
    count = len(samples.models[0].problem.names)
    found = samples.fit(read_method(method, False, "robust", 100, 1e-9), count)
    assert len(found) == 12
    assert len(singles) <= 4
    for number, residuals, probs in found:
        result = GELModel(formula, frames[number], **options).fit(method)
        assert_close(residuals, result.resid, atol=1e-4)
        assert_close(probs[1], result.implied_probs, atol=1e-6)


def test_report_counts_every_cell():
    study = run_study(scenario(1), [100], 5)
    fitted = published.feasible_beside_paper(study)
    matches = ((fitted.mise_ratio - fitted.paper_mise).abs() <= 0.06).sum()
    row = re.search(r"\| all \| (.*) \|", published.report(study))[1].split(" | ")
    assert row[:2] == ["26", str(matches)]
    assert sum(map(int, row[1:])) == 26


def test_command_line(tmp_path, capsys):
    main(
        [
            "--draws",
            "3",
            "--scenarios",
            "3",
            "--sizes",
            "100",
            "--jobs",
            "1",
            "--csv",
            str(tmp_path),
        ]
    )
    assert "(1570.5)" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "feasible.csv")
    assert len(written) == 26
    expected = run_study(scenario(3), [100], 3).feasible
    assert_close(np.sort(written.mise), np.sort(expected.mise))


def test_bad_settings():
    with pytest.raises(InputError, match="scenarios 1, 2 and 3"):
        scenario(4)
    with pytest.raises(InputError, match="from 2 to 5, not 9"):
        run_study(dataclasses.replace(LINEAR, moments=(9,)), **SMALL)


@pytest.mark.slow
def test_cue_under_heavy_tails_ends_at_the_minimum_of_a_single_fit():
    # In three of these draws, bold steps would pass over the nearest minimum.
    assert sum(sum(agreement.differences(run, 2, 500)) for run in (0, 3)) == 0
