"""Feed damaged cases to a reader, which may fail only with InputError.

python -m benchmarks.grids.fuzz_cases m|raw|mat [--minutes 10] [--seed 0]
"""

import argparse
import random
import sys
import tempfile
import time
import traceback
from pathlib import Path

from rigs.case_mutations import is_read, mutated, seeds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("format", choices=("m", "raw", "mat"))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    suffix, generator = f".{arguments.format}", random.Random(arguments.seed)
    originals, folder = seeds(suffix), Path(tempfile.mkdtemp(prefix="fuzz-"))
    path = folder / f"case{suffix}"
    faults, tried, read, slowest_s = set(), 0, 0, 0.0
    stop = time.monotonic() + 60 * arguments.minutes
    while time.monotonic() < stop:
        started = time.process_time()
        path.write_bytes(mutated(generator.choice(originals), generator))
        tried += 1
        try:
            read += is_read(path)
        except Exception as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            if (fault := (type(error).__name__, where.filename, where.lineno)) not in faults:
                faults.add(fault)
                print(*fault, error, "on", path.replace(folder / f"{tried}{suffix}"), flush=True)
        slowest_s = max(slowest_s, time.process_time() - started)
    path.unlink(missing_ok=True)
    if not faults:
        folder.rmdir()
    print(f"{tried} files in {time.process_time():.0f} s of processor time, {read} read")
    print(f"{len(faults)} kinds of fault, slowest {slowest_s:.2f} s")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
