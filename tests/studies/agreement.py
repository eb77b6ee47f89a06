"""How often the study's batches end elsewhere than a single fit of the same sample."""

import numpy as np

from gelresid.estimation.method import read_method
from gelresid.simulation import scenario
from gelresid.simulation.draws import Cell, build
from gelresid.simulation.fits import Draws
from tests.studies.harness import draws, show, simulate

METHODS = {name: read_method(name, False, "robust", 100, 1e-9) for name in ("cue", "el", "et")}
FITS = [("cue", 3), *((name, count) for count in (4, 5) for name in METHODS)]
DRAWS_A_RUN = 20


def differences(seed, number, n):
    """Count, for each model, the draws whose residuals differ or that only one way fits."""
    cell = Cell(scenario(number), n, 1, np.zeros(0), {}, {}, {}, ())
    numbers = range(seed * DRAWS_A_RUN, (seed + 1) * DRAWS_A_RUN)
    samples = Draws({i: build(cell.design, cell.sample(i)[0]) for i in numbers})
    counts = []
    for name, count in FITS:
        together = {i: residuals for i, residuals, _ in samples.fit(METHODS[name], count)}
        singly = {i: residuals for i, residuals, _ in samples.singly(numbers, METHODS[name], count)}
        both = together.keys() & singly.keys()
        apart = sum(np.abs(together[i] - singly[i]).max() > 1e-2 for i in both)
        counts.append(apart + len(together.keys() ^ singly.keys()))
    return counts


if __name__ == "__main__":
    rows = []
    for n, share in ((100, 1), (500, 3)):
        runs = draws(300) // share // DRAWS_A_RUN
        found = sum(simulate(differences, runs, number, n).sum(axis=0) for number in (1, 2, 3))
        rows.append([n, f"{3 * runs * DRAWS_A_RUN:,}", *found.astype(int)])
    show(["n", "draws", *(f"{name.upper()}, {count}" for name, count in FITS)], rows)
