"""Settings for the property tests. ``GELRESID_EXAMPLES=50`` runs fifty times as many examples."""

import importlib
import os
import pkgutil

from hypothesis import Phase, settings

import gelresid

# Hypothesis draws on the constants of loaded modules. Loading all of them fixes its examples,
# whichever tests ran before.
for module in pkgutil.walk_packages(gelresid.__path__, "gelresid."):
    importlib.import_module(module.name)

SCALE = int(os.environ.get("GELRESID_EXAMPLES", "1"))


def examples(count):
    # Shrinking an example that fits a model takes minutes, and the examples are small already.
    return settings(max_examples=count * SCALE, phases=[Phase.generate], report_multiple_bugs=False)
