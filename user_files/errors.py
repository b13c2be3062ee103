"""The error that every reader raises for input that the user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input: where it is, what is wrong, and what to do about it."""

    def __init__(self, place: object, cause: str, cure: str) -> None:
        super().__init__(str(place), cause, cure)
        self.place, self.cause, self.cure = str(place), cause, cure

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}. {self.cure}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A cure for an unknown word: the nearest known one, or else the choices."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from {listing(by_folded.values(), most=16)}."


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items for a message, cut short when there are many."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
