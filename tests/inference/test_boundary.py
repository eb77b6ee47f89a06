"""An asinh parameter that is estimated at zero is not thereby known."""

import numpy as np
import pytest

from gelresid import GELModel
from tests.compare import assert_close
from tests.studies.boundary import at_zero, model, sample

pytestmark = pytest.mark.filterwarnings("ignore:The moments are flat")


@pytest.fixture(params=[1.0, 1000.0])
def fits(request):
    """Give a fit at zero, and one at the same point of the model in the square of theta."""
    data = next(sample(seed, 100, 0.0) for seed in range(9) if at_zero(model(seed, 100, 0.0).fit()))
    data = data.assign(y=data.y * request.param)
    start = {"theta": 0.1 / request.param}
    return GELModel("asinh(theta*y)/theta ~ x | poly(x, 4)", data, params=start).fit(), data


def test_standard_errors_are_those_of_the_square(fits):
    result, data = fits
    z = np.vander(data.x, 5)
    # asinh(theta*y)/theta is y - theta^2 y^3/6 to that order.
    jacobian = z.T @ np.column_stack([np.ones(100), data.x, data.y**3])
    moments = z.T * result.resid.to_numpy()
    variance = np.linalg.inv(jacobian.T @ np.linalg.solve(moments @ moments.T, jacobian))
    assert_close(result.bse[:2], np.sqrt(variance.diagonal()[:2]), 2e-3)
    assert np.isnan(result.bse["theta"])


def test_overidentification_counts_the_parameter_as_unspent(fits):
    assert (fits[0].df_overid, *fits[0].overid_tests().df) == (2, 3, 3, 3)


@pytest.mark.slow
def test_calibrated_interval_is_symmetric_and_ends_where_the_test_turns():
    result = next(r for r in (model(seed, 100, 0.0).fit() for seed in range(9)) if at_zero(r))
    options = {"calibration": "bootstrap", "reps": 19, "seed": 0}
    low, high = result.profile_conf_int("theta", 0.1, **options).iloc[0]
    assert low == pytest.approx(-high, rel=1e-3)
    inside, outside = (result.lr_test({"theta": f * high}, **options).pvalue for f in (0.95, 1.05))
    assert inside > 0.1 >= outside


def test_errors_of_means_and_curves_are_those_of_the_square(fits):
    result, data = fits
    z = np.vander(data.x, 5)
    slopes = -np.column_stack([np.ones(100), data.x, data.y**3])
    u, moments = result.resid.to_numpy(), z * result.resid.to_numpy()[:, None]
    weighted = np.linalg.solve(moments.T @ moments, z.T @ slopes)
    moves = -moments @ weighted @ np.linalg.inv(slopes.T @ z @ weighted)
    influence = (u**2 - np.mean(u**2)) / 100 + moves @ (2 * u @ slopes) / 100
    assert_close(result.expectation("resid^2", weighted=False).bse, np.linalg.norm(influence), 2e-3)
    assert np.isnan(result.expectation("theta*x").bse)
    known = result.model.fit(fixed={"theta": 0})
    curves = [fit.residual_cdf([u.std()], weighted=False) for fit in (result, known)]
    assert_close(curves[0].values, curves[1].values, 1e-5)
    assert abs(curves[0].bse[0] / curves[1].bse[0] - 1) > 1e-2
