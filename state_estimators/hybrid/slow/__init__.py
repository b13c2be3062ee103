"""The slow loop: a moving-horizon estimate of the fixed errors."""
