"""A pandapower network from its JSON, with the values that its own power flow would use.

pandapower's loader imports the modules that a file names, so it never sees the file. The tables are
read here as plain JSON, and curves are evaluated from their points.
"""

import json
from typing import Any

import numpy as np

from user_files.errors import InputError

CURE = "Check that pandapower's runpp solves it, and save it again with to_json."
_OBJECT_TABLES = ("controller", "characteristic", "output_writer", "protection")
_RESULT_TABLES = ("res_bus", "res_line", "res_xward")
_ALPHA = 4.03e-3  # the rise of a line's resistance for each kelvin above 20 °C, where it gives none


def network_members(text: str, path: object) -> dict[str, Any]:
    try:
        document = json.loads(text)
        members = document["_object"] if document["_class"] == "pandapowerNet" else None
        members = json.loads(members) if isinstance(members, str) else members
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}", f"this is not valid JSON ({error.msg})", CURE
        ) from None
    except (KeyError, TypeError, ValueError, RecursionError):
        members = None
    if not isinstance(members, dict):
        raise InputError(path, "this JSON file is not a pandapower network", "Save one with to_json.")
    return members


def network(members: dict[str, Any], path: object) -> Any:
    """Its stored results are in `net.stored`, where pandapower does not reset them."""
    import pandapower

    net = pandapower.create_empty_network()
    stored = {}
    for name, member in members.items():
        if name in ("version", "format_version", "f_hz", "sn_mva", "user_pf_options"):
            net[name] = _plain(member)
        elif isinstance(member, dict) and member.get("_class") == "DataFrame":
            if name in _RESULT_TABLES:
                stored[name] = _table(member)
            elif name not in _OBJECT_TABLES and not name.startswith(("res_", "_")):
                net[name] = table if len(table := _table(member)) else net.get(name)
                if net[name] is None:
                    del net[name]
    net["format_version"] = members.get("format_version", net["version"])
    net["sn_mva"], net["f_hz"] = float(net["sn_mva"]), float(net["f_hz"])
    net["user_pf_options"] = {key: _plain(value) for key, value in (net["user_pf_options"] or {}).items()}
    _apply_tap_curves(net, members.get("characteristic"), path)
    pandapower.convert_format(net)
    net["stored"] = stored
    _apply_line_temperatures(net, path)
    _add_dc_terminals(net)
    return net


def _plain(member: Any) -> Any:
    return member["_object"] if isinstance(member, dict) and "_object" in member else member


def _table(member: dict[str, Any]) -> Any:
    import pandas

    split = json.loads(member["_object"])
    if not split["data"]:
        return pandas.DataFrame()
    table = pandas.DataFrame(split["data"], split["index"], split["columns"])
    for column, kind in member.get("dtype", {}).items():
        if column in table and kind in ("float64", "float32"):
            table[column] = table[column].astype(float)
    return table


def _apply_tap_curves(net: Any, curves: dict[str, Any] | None, path: object) -> None:
    """Short-circuit voltages that follow the tap by pandapower 2's `characteristic` objects."""
    objects = _table(curves).get("object", {}) if curves else {}
    for name in ("trafo", "trafo3w"):
        table = net[name]
        if "tap_dependent_impedance" not in table:
            continue
        follows = table.pop("tap_dependent_impedance").eq(True)
        if "tap_dependency_table" in table:
            follows &= ~table.tap_dependency_table.eq(True)
        for column in (c for c in table if c.startswith("vk") and c.endswith("_percent_characteristic")):
            for row, curve in table[column][follows].dropna().items():
                value = np.nan
                if int(curve) in objects:
                    value = _curve_value(objects[int(curve)], float(table.tap_pos[row]))
                if not np.isfinite(value):
                    cause = f"characteristic {int(curve)} gives no value at its tap position"
                    raise InputError(f"{path}, {name} {row}", cause, CURE)
                table.loc[row, column.removesuffix("_characteristic")] = value


def _curve_value(curve: dict[str, Any], position: float) -> float:
    from scipy.interpolate import PchipInterpolator, interp1d

    fields = json.loads(curve["_object"]) if isinstance(curve["_object"], str) else curve["_object"]
    logarithmic = curve["_class"] == "LogSplineCharacteristic"  # which stores the points' logarithms
    x, y = (np.array(_plain(fields["_" * logarithmic + key]), float) for key in ("x_vals", "y_vals"))
    if curve["_class"] == "Characteristic":
        return float(np.interp(position, x, y))
    if curve["_class"] != "SplineCharacteristic" and not logarithmic:
        return np.nan
    # Older versions keep the settings among the fields.
    given = {key: _plain(value) for key, value in (fields | fields.get("kwargs", {})).items()}
    if given.get("interpolator_kind") == "Pchip":
        spline = PchipInterpolator(x, y, extrapolate=given.get("extrapolate"))
    else:
        fill = given.get("fill_value", "extrapolate")
        fill = tuple(fill) if isinstance(fill, list) else fill
        spline = interp1d(x, y, given.get("kind", "quadratic"), bounds_error=False, fill_value=fill)
    return float(10 ** spline(np.log10(position)) if logarithmic else spline(position))


def _apply_line_temperatures(net: Any, path: object) -> None:
    """Where the network's options ask for it, or its stored results show that its last power flow did."""
    line, column = net.line, "temperature_degree_celsius"
    solved = net.stored.get("res_line", {})
    if not len(line) or not (net.user_pf_options.get("consider_line_temperature") or column in solved):
        return
    given = line.reindex(columns=[column, "alpha", "tdpf"])
    celsius = given[column].astype(float)
    if column in solved:  # the temperature-dependent power flow works them out
        celsius = celsius.mask(given.tdpf.eq(True), solved[column].reindex(line.index))
    if celsius.isna().all():
        cause = f"`consider_line_temperature` is set, and the lines have no `{column}`"
        raise InputError(path, cause, "Give the temperatures, or remove the option.")
    line["r_ohm_per_km"] *= 1 + given.alpha.astype(float).fillna(_ALPHA) * (celsius.fillna(20) - 20)


def _add_dc_terminals(net: Any) -> None:
    """A DC line is a generator at each end, which holds the voltage there."""
    import pandapower

    for link in net.dcline.itertuples():
        sent = abs(link.p_mw)
        powers = (-sent, sent * (1 - link.loss_percent / 100) - link.loss_mw)[:: 1 if link.p_mw > 0 else -1]
        ends = zip((link.from_bus, link.to_bus), powers, (link.vm_from_pu, link.vm_to_pu), strict=True)
        for bus, p_mw, vm_pu in ends:
            pandapower.create_gen(net, bus, p_mw, vm_pu, in_service=bool(link.in_service))
    net["dcline"] = net.dcline[:0]
