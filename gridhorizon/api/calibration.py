"""`gridhorizon calibration`, on what a run has learnt or on calibration files."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from area_agent.calibration.file import Content
from gridhorizon.api.messages import python_errors, warn
from gridhorizon.api.results import Estimates
from gridhorizon.api.stepping import StepEstimator
from gridhorizon.api.systems import File, as_system
from gridhorizon.results.calibration_table import (
    ErrorRow,
    corrected_grid,
    error_rows,
    full_table,
    open_calibrations,
)
from gridhorizon.results.data_frames import table_of_rows
from topology.system import System
from user_files.errors import InputError, listing
from user_files.labels import paths_of

if TYPE_CHECKING:
    from pandas import DataFrame

_NUMBERS = "error std declared_std rival_correlation nameplate_pu corrected_pu white_noise_pu time"


def rows_of(source: Any) -> list[ErrorRow]:
    if paths := paths_of(source):
        return error_rows([open_calibrations(path) for path in paths])
    if not isinstance(source, Estimates | StepEstimator):
        cure = "Give the result of `estimate`, a `StepEstimator`, or the names of calibration files."
        raise InputError("source", f"this {type(source).__name__} holds no calibration", cure)
    if not (source._run and source._run.learnt):
        cure = 'Only method="hybrid" learns one, and it needs a few frames for that.'
        raise InputError("source", "no calibration has been learnt", cure)
    return error_rows([Content(tuple(source._run.learnt.values()))])


@python_errors()
def calibration_table(source: Any) -> "DataFrame":
    """The errors of instrument transformers and lines, worst first, as `gridhorizon calibration` writes them.

    `source` is the result of `estimate`, a `StepEstimator`, or the names of calibration files.

    >>> day = gridhorizon.simulate("ieee14", "field", frames=90, faults=["miswire:I2-4=1.2"])
    >>> result = gridhorizon.estimate("ieee14", day, method="hybrid")
    >>> gridhorizon.calibration_table(result).loc[0, ["element", "quantity", "finding"]].tolist()
    ['I2-4', 'ratio', 'wrong ratio']
    """
    table = full_table(rows_of(source))
    return table_of_rows(table.header, table.rows, _NUMBERS.split())


@python_errors()
def corrected_system(system: System | File, source: Any) -> System:
    """The system with each branch's learnt R, X and B in place of its nameplate. See `calibration_table`.

    >>> day = gridhorizon.simulate("ieee14", "field", frames=30)
    >>> result = gridhorizon.estimate("ieee14", day, method="hybrid")
    >>> gridhorizon.save_system(gridhorizon.corrected_system("ieee14", result), "corrected.toml")
    """
    system = as_system(system)
    grid, strangers = corrected_grid(system.grid, rows_of(source))
    if strangers:
        warn(f"These branches are not in the system, or have other data there: {listing(strangers)}.")
    return replace(system, grid=grid)
