"""The latest events of all areas, each once, though status messages repeat them."""

from bisect import bisect_left, insort
from collections import Counter, defaultdict
from operator import itemgetter
from typing import Any

from coordinator_free_net.messages import EventNote

MOST_EVENTS = 100
MOST_CHARACTERS = 200
REPEAT_WITHIN_S = 60

_topic = itemgetter("area", "kind", "subject")
_Item = tuple[float, int, dict[str, Any]]  # when it happened, its id, and the entry


def plain(text: str) -> str:
    """An area's text, cut short, and without the characters that reorder or hide what follows."""
    return "".join(c if c.isprintable() else " " for c in text[:MOST_CHARACTERS])


class EventLog:
    """Nothing pushes all else off the list: repeats are counted, and the commonest kind gives way first."""

    def __init__(self, most: int = MOST_EVENTS) -> None:
        self._items: list[_Item] = []
        self._latest: dict[tuple[str, ...], _Item] = {}  # of each topic
        self._kinds: Counter[str] = Counter()
        self._known: defaultdict[str, dict[int, None]] = defaultdict(dict)
        self._most, self._count = most, 0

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
        kind = plain(note.kind)
        texts = {"kind": kind, "subject": plain(note.subject), "detail": plain(note.detail)}
        entry = {"id": self._count, "time": note.time, "area": area, **texts}
        entry |= {"count": 1, "first_time": note.time}
        earlier = self._latest.get(_topic(entry))
        if earlier and 0 <= happened_at - earlier[0] <= REPEAT_WITHIN_S:
            entry |= {"count": earlier[2]["count"] + 1, "first_time": earlier[2]["first_time"]}
            self._remove(earlier)
        self._latest[_topic(entry)] = item = (happened_at, self._count, entry)
        insort(self._items, item)
        self._kinds[kind] += 1
        if len(self._items) > self._most:
            most = max(self._kinds.values())
            self._remove(next(item for item in self._items if self._kinds[item[2]["kind"]] == most))

    def newest_first(self) -> list[dict[str, Any]]:
        return [entry for _, _, entry in reversed(self._items)]

    def _remove(self, item: _Item) -> None:
        del self._items[bisect_left(self._items, item[:2])]
        self._kinds -= Counter([item[2]["kind"]])
        if self._latest.get(_topic(item[2])) is item:
            del self._latest[_topic(item[2])]
