"""The ways in which files lay out PMU signals, each read into the same slots."""
