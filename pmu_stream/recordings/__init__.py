"""Recordings: reading, checking and writing them."""
