"""Running the real command from tests."""

import subprocess
import sys
import time

GRIDHORIZON = [sys.executable, "-m", "gridhorizon"]


def gridhorizon(*arguments, status=0, **options):
    """Run the command to its end and check its exit status."""
    done = subprocess.run(
        [*GRIDHORIZON, *map(str, arguments)], capture_output=True, text=True, timeout=150, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def wait_until(condition, what, timeout_s=60):
    """Poll until `condition()` is true, and return its value."""
    give_up = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value
