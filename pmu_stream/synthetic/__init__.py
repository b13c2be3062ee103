"""Simulated grids and devices, and the replayer that serves them."""
