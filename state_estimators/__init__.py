"""The numerics: arrays in, arrays out. No sockets, clocks, files or logging."""
