"""Measurements in motion: IEEE C37.118, recordings, simulation and replay."""
