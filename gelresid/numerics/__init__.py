"""Array tools that know nothing of the statistics built on them."""
