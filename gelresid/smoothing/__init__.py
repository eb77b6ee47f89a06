"""Kernels, fast kernel sums and bandwidths, for any weighted sample."""
