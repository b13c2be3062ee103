"""Running the areas and the replayer as child processes on this machine, for `run` and `demo`."""
