"""What a signal's name, type, unit and description say that it is.

A name is split into words. Those of the trade, such as `VM`, `angle` or `kV`, give the quantity, the
part and the phase. The others say where it is measured.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass

from pmu_stream.recordings.tags.table import ANGLE_UNITS, CURRENT_UNITS, VOLTAGE_UNITS, spelled


def _table(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


_KINDS = _table(
    other="df dfdt dfreq rocof dt mw mvar mva power quality digital analog alog digi neg negative zero",
    F="f fq fr frq freq frequency hz",
    STAT="s sf stat status flag flags",
)
_QUANTITIES = _table(V="v u volt volts voltage kv", I="i cur curr current amp amps ka")
_PARTS = _table(
    mag="m pm abs mag magn magnitude amplitude rms",
    ang="h pa ang angle phi theta arg deg rad",
    re="r re real",
    im="imag imaginary",
)
_PHASES = {"a": "A", "b": "B", "c": "C", "l1": "A", "l2": "B", "l3": "C"}
_FILLERS = {"phasor", "seq", "sequence", "pos", "positive", "ps", "value", "ll", "ln", "pu"}
# Such as VM, VPA, IPHM, V1A, V1PM, VBM, L2MAG, C3ANG and II.
_COMPOUND = re.compile(
    r"([vui](?:ph?|pos)?(?=\D|$)[abc]??|[vui][0-3]|[lc][1-3])(?:p(?=[ma]))?(mag|ang|re|im|[mahri])?"
)
_ENDINGS = {"m": "mag", "a": "ang", "h": "ang", "r": "re", "i": "im"}


@dataclass(frozen=True)
class Meaning:
    kind: str  # V, I, F, STAT, other; empty if the name does not say
    part: str
    phase: str  # A, B, C; or the digit of V1, V2 and V3, which may be a phase or a sequence
    unit: str  # empty if it is not stated
    before: tuple[str, ...]  # the other words, before and after the first word of the trade
    after: tuple[str, ...]

    @property
    def place(self) -> tuple[str, ...]:
        return self.before + self.after


def words_of(text: str) -> list[str]:
    text = re.sub(r"^\[\w+\]", "", text)  # a historian's own number for the point
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[VIU])(?=[A-Z][a-z]{2})", " ", text)
    return re.findall(r"[^\W_]+", text.casefold())


def meaning_of(name: str, hints: Collection[str], siblings: Collection[str]) -> Meaning:
    """`siblings` are the words of all the export's names: with a VB about, VA is a phase and no angle."""
    words = words_of(name)
    found, used = _read(words, siblings)
    for hint in hints:
        said = _read(words_of(hint), ())[0] if spelled(hint, ("A",)) is None else {}
        is_code = len(hint.split()) == 1 and {"kind", "part"} <= said.keys() and "phase" not in said
        found = found | said if is_code or said.get("kind") in ("other", "F") else said | found
    units = (*VOLTAGE_UNITS, *CURRENT_UNITS, *ANGLE_UNITS)
    stated = [
        *hints,
        *re.findall(r"[(\[]([^)\]]+)[)\]]", name),
        *(w for w in words if w in ("kv", "ka", "deg", "rad", "pu")),
    ]
    unit = next((unit for text in stated if (unit := spelled(text, units))), "")
    if unit in ANGLE_UNITS:
        found["part"] = "ang"
    elif unit and unit != "pu":
        found.setdefault("kind", "V" if unit in VOLTAGE_UNITS else "I")
    if found.get("kind") in ("V", "I"):
        found.setdefault("part", "mag")
    first = min(used, default=len(words))
    after = tuple(word for at, word in enumerate(words) if at > first and at not in used)
    kind, part, phase = (found.get(key, "") for key in ("kind", "part", "phase"))
    return Meaning(kind, part, phase, unit, tuple(words[:first]), after)


def _read(words: list[str], siblings: Collection[str]) -> tuple[dict[str, str], set[int]]:
    """What the words say, and the positions of those that say it. The last word to say a thing wins."""
    found: dict[str, str] = {}
    used = {at for at, word in enumerate(words) if word in _FILLERS}
    backwards = list(enumerate(words))[::-1]

    def take(at: int, **meanings: str) -> None:
        if any(key not in found for key in meanings) or meanings.items() <= found.items():
            used.add(at)
            for key, meaning in meanings.items():
                found.setdefault(key, meaning)

    for at, word in backwards:
        # One letter means a kind only at the end: elsewhere it may be South, or bay F.
        if word in _KINDS and (len(word) > 1 or at == len(words) - 1):
            if _KINDS[word] == "other" or found.get("kind") != "other":
                found["kind"] = _KINDS[word]
            used.add(at)
    if found:
        return found, used
    for at, word in backwards:
        if word in _PARTS and (len(word) > 1 or at == len(words) - 1):
            take(at, part=_PARTS[word])
    for at, word in backwards:
        is_part = word == "im" and "part" not in found and any(w in _QUANTITIES for w in words[:at])
        if is_part:
            take(at, part="im")
        elif word in _QUANTITIES:
            take(at, kind=_QUANTITIES[word])
        elif "kind" not in found and (compound := _COMPOUND.fullmatch(word)):
            take(at, **_compound(compound, "part" in found or f"{word[0]}b" in siblings))
    for at, word in backwards:
        if at in used:
            continue
        if word in ("phase", "ph"):
            names_a_phase = any(other in _PHASES for other in words[max(at - 1, 0) : at + 2])
            used.add(at) if names_a_phase else take(at, part="ang")
        elif word == "a" and "part" not in found and at == len(words) - 1 and "b" not in siblings:
            take(at, **({"part": "ang"} if "kind" in found else {"kind": "I"}))
        elif word in _PHASES and used and at > min(used) - 2:
            take(at, phase=_PHASES[word])
    return found, used


def _compound(match: re.Match[str], a_is_a_phase: bool) -> dict[str, str]:
    head, ending = match[1], match[2] or ""
    if ending == "a" and len(head) == 1 and a_is_a_phase:
        head, ending = f"{head}a", ""
    meanings = {"kind": "I" if head[0] in "ic" else "V"}
    if ending:
        meanings["part"] = _ENDINGS.get(ending, ending)
    if head[0] in "lc":
        meanings["phase"] = _PHASES[f"l{head[1]}"]
    elif len(head) > 1 and head[-1] in "abc0123":
        meanings["phase"] = head[-1].upper()
    return meanings
