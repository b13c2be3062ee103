"""Compiled twins of the estimators' hot functions. See `grid_math.compiled`."""
