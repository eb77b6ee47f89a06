"""Estimates of a distribution under the implied probabilities, with their bias and variance."""
