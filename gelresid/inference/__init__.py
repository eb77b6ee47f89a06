"""Tests, confidence sets and the bootstrap."""
