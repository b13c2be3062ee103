"""Turning signals into requests, for loops that finish their work first."""

import signal
import threading


def stop_on_signals() -> threading.Event:
    return event_on(signal.SIGINT, signal.SIGTERM)


def event_on(*numbers: signal.Signals) -> threading.Event:
    event, is_setting = threading.Event(), threading.Lock()

    def handle(*_: object) -> None:
        # A second signal may interrupt this handler while it holds the event's lock.
        if is_setting.acquire(blocking=False):
            event.set()
            is_setting.release()

    for number in numbers:
        signal.signal(number, handle)
    return event
