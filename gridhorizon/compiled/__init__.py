"""Cython twins of the functions marked `@kernel`. See grid_math/compiled."""
