"""The fast loop: one solve a frame, from the area's own rows."""
