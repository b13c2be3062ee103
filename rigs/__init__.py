"""What the tests and the benchmarks share: simulated trials, live grids and peers."""
