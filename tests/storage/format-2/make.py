"""Write the sample file that has a nonlinear constraint. Run it from the project's root."""

from pathlib import Path

from gelresid import GELModel
from tests import samples

if __name__ == "__main__":
    model = GELModel("y ~ x + w | z + w + I(z^2)", samples.mixed_sample(n=60))
    model.fit(constraints="x*w = 1.2").save(Path(__file__).with_name("nonlinear.gel"), "used")
