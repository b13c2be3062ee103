"""Everything that a build offers to programs, one name a line: commands, flags, Python names, metrics."""

import dataclasses
import inspect
from importlib import import_module

import typer

import gridhorizon
from gridhorizon.cli import build_app

IMPORTS = {
    "area_agent.agent": "Agent",
    "area_agent.in_process": "run_in_process",
    "area_agent.process": "AreaProcess",
    "area_agent.simulated_network": "BadLinks Crash Partition SimulatedNetwork SourceOutage Tampering",
    "pmu_stream.simulation": "simulate",
    "state_estimators.methods": "METHODS Method",
    "state_estimators.protocol": "AreaModel BadDatum Boundary Estimate Event EventKind Frame Link ModelError "
    "Options Quality Resumable",
    "topology.loading": "load_system system_from_spec",
}


def command_names(command=None, path="gridhorizon"):
    command = command or typer.main.get_command(build_app())
    yield path
    for parameter in command.params:
        yield from (f"{path} {flag}" for flag in parameter.opts if flag.startswith("-"))
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from command_names(subcommand, f"{path} {name}")


def python_names():
    homes = {"gridhorizon": " ".join(gridhorizon.__all__), **IMPORTS}
    for module, names in homes.items():
        for name in names.split():
            yield from _members(f"{module}.{name}", getattr(import_module(module), name))
    yield from (f"method {name}" for name in import_module("state_estimators.methods").METHODS)


def _members(name, thing):
    yield name
    if not (inspect.isclass(thing) or inspect.isfunction(thing)):
        return
    if inspect.isclass(thing):
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        yield from (f"{name}.{member}" for member in {*vars(thing), *fields} if not member.startswith("_"))
        if "__init__" not in vars(thing):
            return
    for place, (key, parameter) in enumerate(inspect.signature(thing).parameters.items()):
        is_positional = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        yield f"{name}({key}{f' at {place}' if is_positional else ''})"
        if parameter.default is not parameter.empty:
            yield f"{name}(without {key})"


def surface():
    return sorted({*command_names(), *python_names()})
