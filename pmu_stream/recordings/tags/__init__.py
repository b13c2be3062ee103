"""The table that says what an export's own signal names stand for."""
