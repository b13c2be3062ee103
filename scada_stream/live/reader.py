"""The process that reads an area's source: `python -m scada_stream.live.reader FD`.

It stands apart so that a large file, a hung network drive or a crash in a library costs no frame.
"""

import os
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

from scada_stream.live.source import News, Source

LOOK_PERIOD_S = 0.05


def _looker(source: Source) -> Callable[[float], News]:
    if isinstance(source.place, Path):
        from scada_stream.live.folder import ScanFolder

        return ScanFolder(source.place, source).look
    from scada_stream.live.iec104 import Iec104Client

    return Iec104Client(source.place, source).look


def main() -> None:
    connection = Connection(int(sys.argv[1]))
    try:
        look = _looker(connection.recv())
        while not connection.poll(LOOK_PERIOD_S):  # the area says nothing more, until it hangs up
            connection.send(look(time.monotonic()))
    except (EOFError, ConnectionError):
        pass
    os._exit(0)  # without waiting for the library's threads


if __name__ == "__main__":
    main()
