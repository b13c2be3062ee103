"""Finished results, opened to look into an event afterwards."""
