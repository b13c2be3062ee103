"""The grid and what is measured on it."""
