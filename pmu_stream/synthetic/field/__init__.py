"""Synthetic data with the errors of the field: fixed, and far larger than the white noise."""
