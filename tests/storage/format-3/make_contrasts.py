"""Write a fit in which contr.treatment(4) means the base level 4. Run it at format 3."""

from pathlib import Path

from gelresid import GELModel
from tests.samples import mixed_sample

if __name__ == "__main__":
    data = mixed_sample(n=60).assign(k=lambda d: d.k + 1)
    result = GELModel("y ~ w + C(k, contr.treatment(4))", data).fit()
    result.save(Path(__file__).with_name("contrasts.gel"), "used")
