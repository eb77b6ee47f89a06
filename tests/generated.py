"""Settings for the property tests.

``GELRESID_EXAMPLES=1`` runs each test's own count of examples, and ``50`` fifty times as many.
Without it a test runs a tenth of its count.
"""

import importlib
import os
import pkgutil

from hypothesis import Phase, settings

import gelresid

# Hypothesis draws on the constants of loaded modules. Loading all of them fixes its examples,
# whichever tests ran before.
for module in pkgutil.walk_packages(gelresid.__path__, "gelresid."):
    importlib.import_module(module.name)

ASKED = os.environ.get("GELRESID_EXAMPLES")
SCALE = int(ASKED or 1)


def examples(count):
    count = count * SCALE if ASKED else max(count // 10, 3)
    # Shrinking an example that fits a model takes minutes, and the examples are small already.
    return settings(max_examples=count, phases=[Phase.generate], report_multiple_bugs=False)
