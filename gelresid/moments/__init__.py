"""Moment functions, their derivatives, and the sampling scheme that groups their rows."""
