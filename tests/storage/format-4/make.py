"""Write a sample file for each kind of model. Run it from the project's root, at format 4."""

from pathlib import Path

from tests.samples import KINDS

if __name__ == "__main__":
    for name, model in KINDS.items():
        model().fit().save(Path(__file__).with_name(f"{name}.gel"), "used")
