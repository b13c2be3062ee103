"""The files of one recording, and what the user says about them."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class RecordingFiles:
    paths: tuple[Path, ...]  # joined on time; `-` is standard input
    tags: Path | None = None  # the table of an export's own signal names
    timezone: str | None = None  # the IANA zone of times that have no offset

    @property
    def inputs(self) -> list[Path]:
        """Every file that is read, and so must not be written."""
        samples = [
            path.with_suffix(suffix)
            for path in self.paths
            if path.suffix.lower() == ".cfg"
            for suffix in (".dat", ".DAT")
        ]
        return [*self.paths, *samples, *([self.tags] if self.tags else [])]
