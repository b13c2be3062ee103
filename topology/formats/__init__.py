"""Readers of the grid formats. `topology.cases.read_case` chooses among them."""
