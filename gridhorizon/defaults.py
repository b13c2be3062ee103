"""Defaults that the commands and the Python API share."""

DEFAULT_METHOD = "fused"
