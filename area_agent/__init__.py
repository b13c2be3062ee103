"""One control area: a state machine with no I/O, and the drivers that run it."""
