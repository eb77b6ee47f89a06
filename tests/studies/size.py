"""Rejection rates at a nominal 5% of the tests of the moments and of the errors' distribution."""

from functools import partial

import numpy as np

from gelresid import GELModel
from tests.samples import IV, iv_sample, skewed_sample
from tests.studies.harness import draws, percent, show, simulate

REPS = 199


def invalid_instrument(seed):
    data = iv_sample(seed)
    return data.assign(y=data.y + 0.3 * data.z1)


DESIGNS = {
    "independent": iv_sample,
    "heteroskedastic": partial(iv_sample, heteroskedastic=True),
    "invalid instrument": invalid_instrument,
    "χ²(4) errors": skewed_sample,
}
OVERID, FIT = ("cvm", "ks", "ise"), ("cvm", "ks", "ad")


def draw(seed, sample):
    result, options = GELModel(IV, sample(seed)).fit(), {"reps": REPS, "seed": seed}
    tests = [result.overid_test(), result.bootstrap(**options).overid_test()]
    tests += [result.distribution_overid_test(kind, **options) for kind in OVERID]
    tests += [result.goodness_of_fit("norm", kind, **options) for kind in FIT]
    return [test.pvalue <= 0.05 for test in tests]


if __name__ == "__main__":
    names = ["LR, chi-squared", "LR, bootstrapped"]
    names += [f'`distribution_overid_test("{kind}")`' for kind in OVERID]
    names += [f'`goodness_of_fit("norm", "{kind}")`' for kind in FIT]
    rates = np.array(
        [simulate(draw, draws(1000), sample).mean(axis=0) for sample in DESIGNS.values()]
    )
    show(
        ["test", *DESIGNS],
        [[name, *percent(row)] for name, row in zip(names, rates.T, strict=True)],
    )
