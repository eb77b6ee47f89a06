"""Records some thousands of seeded fits, and compares two recordings.

Record before and after a change to the solver::

    python -m tests.studies.corpus record old.json --part tuning
    python -m tests.studies.corpus compare old.json new.json

Even seeds make the tuning part. Odd seeds are held out, to be run once the change is finished.
A case is called ``family/seed``, and ``model, options = case("euler/4")`` rebuilds it.
"""

import argparse
import json
import re
import signal
import time
import warnings
import zlib
from collections import defaultdict
from fnmatch import fnmatch
from pathlib import Path

import numpy as np

from gelresid import GELWarning
from tests.studies.corpus_families import FAMILIES
from tests.studies.harness import show

PARTS = {"tuning": 0, "held-out": 1}
ESTIMATE_TOLERANCE, TOLERANCE = 1e-7, 1e-6
VERDICTS = ("lost", "gained", "higher", "lower", "disagree", "warnings", "notes")
FIT_SECONDS, FOLLOW_UP_SECONDS = 15, 3
_RESAMPLES = {"reps": 19, "seed": 0}


def _draw(case_id):
    name, seed = case_id.split("/")
    family = FAMILIES[name]
    drawn = family.draw(int(seed))
    method, _, adjust = family.methods[int(seed) // 2 % len(family.methods)].partition("+")
    return drawn, {"method": method, "adjust": bool(adjust)} | drawn.options


def case(case_id):
    """Give a case's model and the keywords of its fit."""
    drawn, options = _draw(case_id)
    return drawn.model, options


def case_ids(part, pattern="*"):
    return [
        f"{name}/{seed}"
        for name, family in FAMILIES.items()
        if fnmatch(name, pattern)
        for seed in range(PARTS[part], family.count, 2)
    ]


# Recording


def _calibrated(test):
    return test.statistic, test.details.get("Bartlett factor", np.nan)


def _jackknife(result, drawn, options):
    return drawn.model.fit(**options | {"cov_type": "jackknife"}).bse[drawn.name]


FOLLOW_UPS = {
    "lr_test": lambda r, c, _: r.lr_test({c.name: c.null}).statistic,
    "profile_conf_int": lambda r, c, _: r.profile_conf_int(c.name),
    "robust_conf_set": lambda r, c, _: r.robust_conf_set(c.name).intervals,
    "bootstrap": lambda r, c, _: r.bootstrap(**_RESAMPLES).params[c.name],
    "calibrated lr_test": lambda r, c, _: _calibrated(
        r.lr_test({c.name: c.null}, calibration="bartlett", **_RESAMPLES)
    ),
    "calibrated overid_test": lambda r, c, _: _calibrated(
        r.overid_test(calibration="bartlett", **_RESAMPLES)
    ),
    "jackknife": _jackknife,
}


def follow_ups(case_id):
    """Name the calls that follow a fit: one fit in eight has two, and half of those a third."""
    rng = np.random.default_rng(zlib.crc32(case_id.encode()))
    if rng.random() >= 1 / 8:
        return []
    first, second, *others = FOLLOW_UPS
    if FAMILIES[case_id.split("/")[0]].resampled and rng.random() < 0.5:
        return [first, second, others[rng.integers(len(others))]]
    return [first, second]


class TimeLimit(BaseException):
    """A call has used up its processor time. No handler of ordinary errors catches this."""


def _interrupt(*_):
    raise TimeLimit("The call was stopped.")


def _observe(work, seconds):
    """Run ``work``, and give its dict with any error, the warnings and the processor time."""
    began = time.process_time()
    signal.signal(signal.SIGVTALRM, _interrupt)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
            found = work()
        except (Exception, TimeLimit) as error:  # A crash is an outcome too.
            found = {"error": type(error).__name__, "message": str(error)}
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    ours = [each for each in caught if issubclass(each.category, GELWarning | RuntimeWarning)]
    said = sorted({(each.category.__name__, str(each.message)) for each in ours})
    return found | {"warnings": said, "time": time.process_time() - began}


def _numbers(values):
    return np.asarray(values, dtype=float).ravel().tolist()


def record_case(case_id, fits_only=False):
    """Fit one case. Its time covers the draw, the model, the fit, the errors and the tests."""
    kept = {}

    def fit():
        kept["drawn"], kept["options"] = drawn, options = _draw(case_id)
        kept["result"] = result = drawn.model.fit(**options)
        if not result.converged:
            return {"converged": False, "message": result.convergence.message}
        return {
            "converged": True,
            "criterion": result.overid_test().statistic,
            "params": _numbers(result.params),
            "bse": _numbers(result.bse),
            "tests": _numbers(result.overid_tests().statistic),
            "tested": drawn.model.exog_names.index(drawn.name),
            "starts": result.convergence.starts,
        }

    entry = {"converged": False} | _observe(fit, FIT_SECONDS)
    entry["method"] = kept.get("options", {}).get("method")
    if entry["converged"]:
        given = kept["result"], kept["drawn"], kept["options"]
        summary = _observe(lambda: {"notes": kept["result"].summary().notes}, FIT_SECONDS)
        entry["notes"] = summary.get("notes", [summary.get("error")])
        entry["follow_ups"] = {
            name: _observe(
                lambda name=name: {"values": _numbers(FOLLOW_UPS[name](*given))}, FOLLOW_UP_SECONDS
            )
            for name in ([] if fits_only else follow_ups(case_id))
        }
    return entry


def record(path, part, pattern, fits_only):
    ids = case_ids(part, pattern)
    if not ids:
        raise SystemExit(f"No family matches {pattern!r}. They are: {', '.join(FAMILIES)}.")
    record_case("linear-strong/0", fits_only=True)  # So that no case pays for the imports.
    began = time.process_time()
    entries = {case_id: record_case(case_id, fits_only) for case_id in ids}
    Path(path).write_text(json.dumps(entries))
    converged = sum(entry["converged"] for entry in entries.values())
    print(f"{converged} of {len(ids)} fits converged, in {time.process_time() - began:.0f} s.")


# Comparing


def _gap(old, new, floor=0.0):
    """Give the largest difference, relative to the larger of the old size and ``floor``."""
    old, new = np.array(old), np.array(new)
    if old.shape != new.shape:
        return np.inf
    same = (old == new) | (np.isnan(old) & np.isnan(new))
    with np.errstate(all="ignore"):
        gaps = np.abs(new - old) / np.fmax(np.abs(old), floor)
    return float(np.where(same, 0, np.where(np.isnan(gaps), np.inf, gaps)).max(initial=0))


def _shared_follow_ups(old, new):
    one, other = old.get("follow_ups", {}), new.get("follow_ups", {})
    return [(name, one[name], other[name]) for name in one if name in other]


def _disagreements(old, new):
    """Describe the numbers that differ between two fits with the same criterion."""
    gaps = [
        ("params", _gap(old["params"], new["params"], old["bse"]), ESTIMATE_TOLERANCE),
        ("bse", _gap(old["bse"], new["bse"]), TOLERANCE),
        ("tests", _gap(old["tests"], new["tests"], 1.0), TOLERANCE),
    ]
    errors = []
    for name, one, other in _shared_follow_ups(old, new):
        if one.get("error") == "TimeLimit":
            continue
        if one.get("error") != other.get("error"):
            errors.append(f"{name} {one.get('error', 'ran')} -> {other.get('error', 'ran')}")
        elif "values" in one:
            floor = 1.0 if name.endswith("test") else old["bse"][old["tested"]]
            gaps.append((name, _gap(one["values"], other["values"], floor), TOLERANCE))
    return [f"{name} {gap:.0e}" for name, gap, allowed in gaps if gap > allowed] + errors


def _signals(entry):
    """Give the classes of a fit's error and warnings, which outlast changes of wording."""
    return sorted({name for name, _ in entry["warnings"]} | {entry.get("error", "")} - {""})


def _wordings(entry):
    return {re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "#", note) for note in entry["notes"]}


def judge(old, new):
    """Give a description of each way in which a case has changed, by the name in ``VERDICTS``."""
    if old["converged"] != new["converged"]:
        verdict, failed = ("lost", new) if old["converged"] else ("gained", old)
        return {verdict: f"{failed.get('error', 'not converged')}: {failed['message'][:90]}"}
    verdicts = {}
    if _signals(old) != _signals(new):
        verdicts["warnings"] = f"{_signals(old)} -> {_signals(new)}"
    if not old["converged"]:
        return verdicts
    before, after = old["criterion"], new["criterion"]
    if _gap(before, after, 1.0) > TOLERANCE:
        verdicts["lower" if after < before else "higher"] = f"{before:.7g} -> {after:.7g}"
    elif differences := _disagreements(old, new):
        verdicts["disagree"] = ", ".join(differences)
    gone, come = _wordings(old) - _wordings(new), _wordings(new) - _wordings(old)
    if gone or come:
        changes = [f"- {note[:70]}" for note in gone] + [f"+ {note[:70]}" for note in come]
        verdicts["notes"] = " ".join(sorted(changes))
    return verdicts


def _ratio(pairs):
    before, after = np.sum(pairs, axis=0) if pairs else (0, 0)
    return f"{after / before:.2f}" if before else ""


def _row(label, ids, old, new, verdicts):
    counts = [sum(verdict in verdicts[i] for i in ids) or "" for verdict in VERDICTS]
    fits = [(old[i]["time"], new[i]["time"]) for i in ids]
    later = [(a["time"], b["time"]) for i in ids for _, a, b in _shared_follow_ups(old[i], new[i])]
    return [label, len(ids), *counts, _ratio(fits), _ratio(later)]


def compare(old_path, new_path, pattern, listed):
    old, new = (json.loads(Path(path).read_text()) for path in (old_path, new_path))
    shared = [i for i in old if i in new and fnmatch(i.split("/")[0], pattern)]
    verdicts, families = {i: judge(old[i], new[i]) for i in shared}, defaultdict(list)
    for case_id in shared:
        families[case_id.split("/")[0]].append(case_id)
    groups = [*families.items(), ("all", shared)]
    header = ["family", "fits", *VERDICTS, "time of fits", "time of follow-ups"]
    show(header, [_row(label, ids, old, new, verdicts) for label, ids in groups])
    for verdict in listed:
        for case_id in shared:
            if verdict in verdicts[case_id]:
                print(
                    f"{verdict}: {case_id} ({old[case_id]['method']}) {verdicts[case_id][verdict]}"
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    recording, comparing = commands.add_parser("record"), commands.add_parser("compare")
    recording.add_argument("out")
    recording.add_argument("--part", choices=PARTS, required=True)
    recording.add_argument("--fits-only", action="store_true", help="skip tests and intervals")
    comparing.add_argument("old")
    comparing.add_argument("new")
    comparing.add_argument(
        "--list",
        nargs="*",
        choices=VERDICTS,
        default=VERDICTS[:-1],
        help="the kinds of change whose cases are listed; by default, all but notes",
    )
    for command in (recording, comparing):
        command.add_argument("--family", default="*", help="a shell pattern, such as 'boxcox*'")
    given = parser.parse_args()
    if given.command == "record":
        record(given.out, given.part, given.family, given.fits_only)
    else:
        compare(given.old, given.new, given.family, given.list)


if __name__ == "__main__":
    main()
