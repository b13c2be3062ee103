"""Defaults that the commands and the Python API share."""

DEFAULT_METHOD = "fused"  # of a system file that names none
FIELD_METHOD = "hybrid"  # for real PMUs
