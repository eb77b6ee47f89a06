"""Write files whose columns are of types that are now read differently, and their estimates.

Run it with a release that writes format 3.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from gelresid import GELModel

SIZES = ["low", "mid", "high"]


def models():
    y, x = np.random.default_rng(0).normal(size=(2, 48))
    rows, stamps = np.arange(48), pd.date_range("2020", periods=48, freq="7h")
    size = pd.Categorical.from_codes(rows % 3, SIZES, ordered=True)
    frame = pd.DataFrame({"y": y, "x": x, "size": size, "t": stamps.tz_localize("Asia/Tokyo")})
    polars = pl.from_pandas(frame).cast({"size": pl.Enum(SIZES)})
    yield "polars", GELModel("y ~ size + I(t >= '2020-01-05')", polars)
    arrow = pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype)
    arrow["day"] = pd.array(stamps.date[rows % 2 * 9], "date32[pyarrow]")
    yield "arrow", GELModel("y ~ I(size >= 'mid') + C(day)", arrow)
    # These were compared as a double and as text, which put the rows at the bounds elsewhere.
    frame = frame.assign(half=np.float16(rows % 5 * 0.9), clock=stamps.time)
    yield "bounds", GELModel("y ~ I(half >= 2.7) + I(clock > '07:00')", frame)


if __name__ == "__main__":
    estimates = {}
    for name, model in models():
        (result := model.fit()).save(Path(__file__).with_name(f"{name}.gel"), "used")
        estimates[name] = {"params": result.params.to_dict(), "bse": result.bse.tolist()}
    Path(__file__).with_name("numbers.json").write_text(json.dumps(estimates, indent=1) + "\n")
