"""Work that may block, done on a thread so that the area's loop never waits for it."""

import math
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from structlog.typing import FilteringBoundLogger

Item = TypeVar("Item")

_CLOSING_PATIENCE_S = 5.0
_LOSS_IS_NEWS_S = 10.0


class Background(Generic[Item]):
    """A bounded queue before `work`. What does not fit, or fails with OSError, is counted in `lost`."""

    def __init__(
        self, name: str, work: Callable[[Item], object], capacity: int, log: FilteringBoundLogger
    ) -> None:
        self.name = name
        self._work, self._log = work, log
        self._overflowed = self._failed = 0
        self._failing = False
        self._last_loss = (-math.inf, "")  # when, and why
        self._queue: queue.Queue[Item | None] = queue.Queue(capacity)
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    @property
    def lost(self) -> int:
        return self._overflowed + self._failed

    def troubles(self) -> list[str]:
        lost_at, cause = self._last_loss
        is_news = time.monotonic() - lost_at < _LOSS_IS_NEWS_S
        return [f"writes to {self.name} are being dropped ({cause}), {self.lost} so far"] if is_news else []

    def submit(self, item: Item) -> None:
        try:
            self._queue.put_nowait(item)
        except queue.Full:
            self._overflowed += 1
            self._last_loss = (time.monotonic(), "it is too slow")

    def close(self) -> None:
        """Finish what is queued, unless the work is stuck."""
        with suppress(queue.Full):
            self._queue.put(None, timeout=_CLOSING_PATIENCE_S)
            self._thread.join(_CLOSING_PATIENCE_S)

    def _serve(self) -> None:
        while (item := self._queue.get()) is not None:
            try:
                self._work(item)
            except OSError as error:
                self._failed += 1
                self._last_loss = (time.monotonic(), str(error.strerror))
                if not self._failing:
                    self._log.error("output_failing", output=self.name, cause=error.strerror)
                self._failing = True
            else:
                if self._failing:
                    self._log.info("output_recovered", output=self.name, lost=self.lost)
                self._failing = False
