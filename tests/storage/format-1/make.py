"""Writes the files here, with the numbers that they gave. Run it with commit 8dd6c2a installed.

Each model is one whose text, or whose data, a later release reads in another way.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from gelresid import GELModel

MODELS = {
    "precedence": ("y ~ I(b & w > 0)", {}),
    "precedence-in-a-moment": ("y ~ x", {"extra_moments": ["resid*(b & w > 0) + z"]}),
    "filled": ("y ~ I(m.fillna(0)) + ifelse(b, m, 1)", {}),
    "long-integers": ("y ~ C(firm)", {}),
    "mangled-name": ("y ~ pop_f25_34 | pop_f25_34 + z", {}),
    "minimum": ("y ~ I(x*min(w, 0))", {}),
    "bracketed-intercept": ("y ~ (x - 1) + w", {}),
    "undefined-comparison": ("y ~ I(log(x) > 0)", {}),
    "unused-levels": ("y ~ I(o.cat.codes) | C(g, levels=['q', 'a', 'b', 'c']) + o", {}),
    "other-frame": ("y ~ I(other['z'])", {}),
    "own-instrument": ("y ~ x*w + [x ~ z]", {}),
    "label-and-code": ("y ~ I(w + x*(o == 1))", {}),
    "second-intercept": ("exp(y/9)*exp(-linear(x)) ~ 1 | poly(x, 3)", {}),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, rng, numbers = Path(__file__).parent, np.random.default_rng(0), {}
    data = pd.DataFrame(rng.normal(size=(40, 4)).round(2), columns=list("yxwz"))
    data = data.assign(
        b=rng.random(40) < 0.5,
        g=np.resize(list("abc"), 40),
        m=data.z.mask(data.index % 9 == 0),
        firm=10**17 + 8 * (data.index % 4),
        pop_f25_34=data.w,
        o=pd.Categorical(rng.choice(["lo", "hi", "top"], 40), ["lo", "mid", "hi", "top"]),
    )
    other = data[["z"]]
    for name, (formula, options) in MODELS.items():
        result = GELModel(formula, data, **options).fit()
        result.save(folder / f"{name}.gel")
        numbers[name] = {
            "params": result.params.to_dict(),
            "bse": result.bse.tolist(),
            "moments": result.model.moment_names,
            "resid": result.resid.tolist(),
            "lr": result.overid_test().statistic,
        }
    zoned = data.assign(seen=pd.Timestamp("2020-01-01", tz="dateutil/Europe/Paris"))
    GELModel("y ~ x", zoned).fit().save(folder / "time-zone.gel")
    (folder / "numbers.json").write_text(json.dumps(numbers))
