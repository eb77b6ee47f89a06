"""The tree of an expression, its values and derivatives, and the one table of functions."""
