"""Readers of the grid formats. `topology.formats.cases.read_case` chooses among them."""
