"""The numerics that the grid model and the estimators share."""
