"""Arguments and options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

if TYPE_CHECKING:
    from topology.system import System

SystemArgument = Annotated[
    str,
    typer.Argument(
        metavar="SYSTEM",
        help="A system file, or a bundled name: ieee14, ieee14-minimal, ieee118, ieee118-minimal, "
        "ieee118-field.",
    ),
]
OutputOption = Annotated[Path, typer.Option("--output", "-o", help="Where to write; - is standard output.")]
ResultOption = Annotated[
    Path, typer.Option("--output", "-o", help="Where to write: CSV, or NAME.parquet; - is standard output.")
]
KeysOption = Annotated[
    Path | None, typer.Option("--keys", help="Folder of CURVE keys, in place of the system file's `keys`.")
]
RecordingArgument = Annotated[
    list[Path],
    typer.Argument(
        metavar="REC...",
        help="The PMU recording: CSV, xlsx, Parquet or COMTRADE; - is standard input. Several are joined.",
    ),
]
TagsOption = Annotated[
    Path | None,
    typer.Option(metavar="TAGS.csv", help="An export's own signal names; `gridhorizon tags` drafts this."),
]
TimezoneOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Of times with no offset, such as America/Chicago. Default: UTC."),
]
UnitsOption = Annotated[
    Literal["pu", "si"],
    typer.Option(help="Magnitudes in the recording: per unit, or volts line to neutral and amperes."),
]
MethodOption = Annotated[
    str | None,
    typer.Option(
        "--method",
        "-m",
        help="Distributed: hybrid, fused, mpmhe, pmhe. Centralized: wls, lnr, lav, qc, ql, ms, sr, mhe, "
        "mmhe, rmhe. Your own: FILE.py:Class. Default: the system file's `method`, or else fused.",
    ),
]
CalibrationOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Start from the calibration in this file, and keep it up to date."),
]
ScadaOption = Annotated[
    Path | None,
    typer.Option(metavar="SCANS.csv", help="SCADA values, for hybrid: time, kind, element, value and sigma."),
]
ScadaUnitsOption = Annotated[
    Literal["pu", "si"] | None,
    typer.Option(help="Of scans with no `unit` column: per unit, or kV, MW and Mvar. Default: as --units."),
]
FaultOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KIND:SUBJECT",
        help="Plant a fault in field data: miswire, corrupt, clock, silence, tap, trip, dead or island. "
        "Add =SIZE and @START-END in seconds, as in clock:12=5@2-10. May be repeated.",
    ),
]
EveryOption = Annotated[
    int, typer.Option(min=1, max=10**9, metavar="N", help="Write the estimates and flows of one frame in N.")
]
EventsOption = Annotated[Path | None, typer.Option(help="Also write the events here.")]
FlowsOption = Annotated[Path | None, typer.Option(help="Also write every branch's power and current here.")]
BadDataOption = Annotated[Path | None, typer.Option(help="Also write each measurement found bad here.")]


def keys_folder(system: "System", given: Path | None) -> Path | None:
    return given or (system.path.parent / system.spec.keys if system.spec.keys else None)
