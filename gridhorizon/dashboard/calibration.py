"""The answer to `/api/calibration`: the areas' worst fixed errors in one list."""

from collections import Counter
from collections.abc import Mapping

from area_agent.calibration.error_rows import severity_of
from coordinator_free_net.messages import CalibrationNote, ErrorNote
from gridhorizon.dashboard.documents import API_FORMAT, Document
from gridhorizon.dashboard.event_log import plain

MOST_ERRORS = 100


def describe_calibration(notes: Mapping[str, CalibrationNote]) -> Document:
    """An error that two areas have learnt, as of a tie line, comes from the surer."""
    surest: dict[tuple[str, str], tuple[str, ErrorNote]] = {}
    everything = ((area, error) for area, note in notes.items() for error in note.worst)
    for area, error in sorted(everything, key=lambda pair: pair[1].history[-1][2]):
        surest.setdefault((error.element, error.quantity), (area, error))
    worst = sorted(surest.values(), key=lambda pair: _severity(pair[1]), reverse=True)[:MOST_ERRORS]
    findings: Counter[str] = Counter()
    for note in notes.values():
        findings.update({plain(finding): count for finding, count in note.findings.items()})
    errors = [_described(area, error) for area, error in worst]
    return {"format": API_FORMAT, "areas": sorted(notes), "findings": findings, "errors": errors}


def _severity(error: ErrorNote) -> tuple[float, float]:
    _, value, std = error.history[-1]
    return severity_of(value, std, error.declared)


def _described(area: str, error: ErrorNote) -> Document:
    times, values, deviations = zip(*error.history, strict=True)
    return {
        "area": area,
        **{key: plain(getattr(error, key)) for key in ("element", "quantity", "finding", "rival")},
        "unit": "deg" if error.quantity == "phase" else "%",
        "declared_std": error.declared,
        "time": times,
        "error": [round(value, 5) for value in values],
        "std": [round(value, 5) for value in deviations],
    }
