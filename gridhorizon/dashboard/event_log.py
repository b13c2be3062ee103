"""The latest events of all areas, each once, though status messages repeat them."""

from bisect import insort
from collections import defaultdict
from operator import itemgetter
from typing import Any

from coordinator_free_net.messages import EventNote

MOST_EVENTS = 100
MOST_CHARACTERS = 200
REPEAT_WITHIN_S = 60

_topic = itemgetter("area", "kind", "subject")


def plain(text: str) -> str:
    """An area's text, cut short, and without the characters that reorder or hide what follows."""
    return "".join(c if c.isprintable() else " " for c in text[:MOST_CHARACTERS])


class EventLog:
    def __init__(self) -> None:
        self._entries: list[tuple[float, dict[str, Any]]] = []
        self._known: defaultdict[str, dict[int, None]] = defaultdict(dict)
        self._count = 0

    def knows(self, area: str, note: EventNote) -> bool:
        return hash(note) in self._known[area]

    def add(self, area: str, note: EventNote, happened_at: float) -> None:
        """`happened_at` is on our own clock, which orders events even when the grid's time jumps."""
        known = self._known[area]
        known.pop(hash(note), None)
        known[hash(note)] = None
        if len(known) > 2 * MOST_EVENTS:
            del known[next(iter(known))]
        self._count += 1
        texts = {"kind": plain(note.kind), "subject": plain(note.subject), "detail": plain(note.detail)}
        entry = {"id": self._count, "time": note.time, "area": area, **texts, "count": 1}
        for at, (then, earlier) in enumerate(self._entries):
            # Something that flaps must not push all else off the list.
            if 0 <= happened_at - then <= REPEAT_WITHIN_S and _topic(earlier) == _topic(entry):
                entry["count"] = earlier["count"] + 1
                del self._entries[at]
                break
        insort(self._entries, (happened_at, entry), key=lambda pair: pair[0])
        del self._entries[:-MOST_EVENTS]

    def newest_first(self) -> list[dict[str, Any]]:
        return [entry for _, entry in reversed(self._entries)]
