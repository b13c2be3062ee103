"""The figures of docs/performance.md that need no live run: `python -m benchmarks.speed`."""

from benchmarks.speed import commands, field_peers, scaling, side_by_side

field_peers.main([])
side_by_side.main(["ieee118", "--rounds", "3"])
scaling.main([])
commands.main([])
