"""Nonlinear estimation of one snapshot from power, magnitude and phasor measurements."""
