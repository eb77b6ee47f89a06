import re
import subprocess
import sys
from pathlib import Path

import pytest
from stargazer.stargazer import Stargazer
from statsmodels.api import OLS

from gelresid import ConvergenceError, ConvergenceWarning, GELModel, datasets
from tests.samples import IV, WEALTH, clustered_sample


def test_beside_least_squares():
    data = clustered_sample(0, 40)
    ours = GELModel(IV, data, groups="g").fit()
    table = Stargazer([OLS.from_formula("y ~ x", data).fit(), ours])
    assert f"<td>{ours.params['x']:.3f}<sup>***</sup></td></tr>" in table.render_html()
    latex = table.render_latex()
    assert f"& ({ours.bse['x']:.3f}) \\\\" in latex
    assert f"Observations & {len(data)} & {len(data)}" in latex
    assert "N. of groups &  & 40" in latex
    table.show_confidence_intervals(True)
    assert "({:.3f} , {:.3f})".format(*ours.conf_int().loc["x"]) in table.render_latex()


def test_a_fixed_parameter_has_no_stars(iv):
    latex = Stargazer([GELModel(IV, iv).fit(fixed={"x": 2})]).render_latex()
    assert re.search(r"x & 2.000\$\^\{\}\$ \\\\\s+& \(fixed\)", latex)


def test_a_failed_fit_is_refused():
    model = GELModel(WEALTH, datasets.load("wealth")[:500], params={"theta": 3})
    with pytest.warns(ConvergenceWarning):
        failed = model.fit(maxiter=1)
    with pytest.raises(ConvergenceError, match="cannot mark a failed fit"):
        Stargazer([failed])


@pytest.mark.slow
@pytest.mark.parametrize("first", [True, False])
def test_the_order_of_imports_does_not_matter(first):
    theirs = "from stargazer.stargazer import Stargazer"
    ours = "res = gelresid.GELModel('lwage ~ educ', gelresid.datasets.load('mroz')).fit()"
    lines = ["import sys, gelresid", ours, f"assert ('stargazer' in sys.modules) == {first}"]
    lines = [theirs, *lines] if first else [*lines, theirs]
    lines += ["assert '428' in Stargazer([res]).render_html()"]
    subprocess.run(
        [sys.executable, "-c", "\n".join(lines)], check=True, cwd=Path(__file__).parents[2]
    )
