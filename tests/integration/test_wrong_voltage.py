"""A live PMU that sends line-to-line volts, among sound ones."""

import pytest

from rigs.commands import gridhorizon, wait_until
from rigs.live_grid import live_grid, read_rows


def test_it_reaches_hybrid_which_names_it(tmp_path):
    with live_grid(tmp_path, "ieee14", method="hybrid", deadline_ms=500) as grid:
        whole = grid.system.spec.area[0].model_copy(update={"buses": list(range(1, 15))})
        grid.write(grid.system.spec.model_copy(update={"area": [whole]}))
        sent, seen = tmp_path / "sent.csv", tmp_path / "seen.csv"
        gridhorizon("simulate", grid.path, "--scenario", "field", "--fault", "miswire:V2=1.73", "-o", sent)
        grid.start_area("A1", "--record", seen)
        grid.start_replay(sent, "--loop")
        grid.wait_for_more(10, ["A1"])
        wait_until(lambda: seen.exists() and len(read_rows(seen)) > 8, "the recording")
        assert float(read_rows(seen)[7]["V2.mag"]) == pytest.approx(1.73 * 1.045, rel=0.02)
        grid.wait_for_event("A1", "bad_channel", subject="V2")
