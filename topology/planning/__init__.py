"""Dividing a grid into areas, placing PMUs, and assessing the result."""
