"""Six IEEE 118 areas in six network namespaces, through packet loss and a partition.

    sudo .venv/bin/python -m benchmarks.network.network_faults [--method M] [--seconds S]

Each area runs from the bundle that `gridhorizon deploy` wrote, with CURVE on. A seventh namespace
replays a recording. nftables drops packets between the areas; each area's own PMU stream is spared, as
on its local network. Exits 1 unless the system survives. Needs root, iproute2, nftables
and an otherwise idle machine: an area that is short of processor time is late, and so is not `ok`.
"""

import argparse
import csv
import json
import shutil
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.network.namespaces import Network, missing_privilege
from gridhorizon.defaults import DEFAULT_METHOD
from gridhorizon.deployment.addressing import service_name
from topology.loading import load_system
from topology.system_file.writing import system_toml

GRIDHORIZON = (sys.executable, "-m", "gridhorizon")
PHASES = ("clean", "10 % loss", "clean again", "partition", "healed")
WEST = ("A1", "A2", "A3")
SETTLING_FRAMES = 30
SPARE_S = 5
MAX_RECOVERY_S = 5
CLEAR = """\
add table ip faults
add chain ip faults arrival { type filter hook input priority 0; }
flush chain ip faults arrival
"""


def prepare(folder, system, hub, method, frames):
    areas = [
        area.model_copy(
            update={"publish": f"tcp://{service_name(area.name)}:5601", "source": f"tcp://pdc:{port}"}
        )
        for port, area in enumerate(system.spec.area, 4712)
    ]
    spec = system.spec.model_copy(update={"area": areas})
    (folder / "system.toml").write_text(system_toml(spec))
    shutil.copy(system.path.parent / spec.case, folder)
    recording = ("--scenario", "walk", "--frames", frames, "--truth", folder / "truth.csv")
    for verb, *options in (
        ("deploy", "--format", "systemd", "--method", method, "-o", folder / "bundles"),
        ("simulate", *recording, "-o", folder / "recording.csv"),
    ):
        hub.run(*GRIDHORIZON, verb, folder / "system.toml", *options).check_returncode()


def set_faults(hosts, phase):
    """Rules on arrival, so that a sender learns of a loss as it would on a real network."""
    for name, host in hosts.items():
        others = ", ".join(other.address for other in hosts.values() if other is not host)
        across = ", ".join(other.address for n, other in hosts.items() if (n in WEST) != (name in WEST))
        rule = {
            "10 % loss": f"ip saddr {{ {others} }} counter numgen random mod 100 < 10 counter drop",
            "partition": f"ip saddr {{ {across} }} drop",
        }.get(phase)
        rules = CLEAR + (f"add rule ip faults arrival {rule}\n" if rule else "")
        host.run("nft", "-f", "-", input=rules).check_returncode()


def packets_seen_and_dropped(hosts):
    counts = []
    for host in hosts.values():
        (rule,) = [
            item["rule"]
            for item in json.loads(host.shell("nft -j list ruleset"))["nftables"]
            if "rule" in item
        ]
        counts.append([step["counter"]["packets"] for step in rule["expr"] if "counter" in step])
    return np.sum(counts, axis=0)


def run(folder, system, method, seconds):
    """Returns the frame at which each phase began and the last ended, the loss, and the closing status."""
    with Network([*map(service_name, system.area_names), "pdc"], folder) as network:
        hub = network.hosts["pdc"]
        hosts = {name: network.hosts[service_name(name)] for name in system.area_names}
        prepare(folder, system, hub, method, system.rate * (seconds * len(PHASES) + 2 * SPARE_S))
        processes = []
        for name, host in hosts.items():
            bundle = folder / "bundles" / service_name(name) / "system.toml"
            options = ("--area", name, "--method", method, "-o", folder / f"{name}.csv")
            processes.append(host.start(*GRIDHORIZON, "area", bundle, *options, log=folder / f"{name}.log"))
        replay = ("replay", folder / "system.toml", folder / "recording.csv")
        replayer = hub.start(*GRIDHORIZON, *replay, log=folder / "replay.log")

        first, give_up = folder / f"{system.area_names[0]}.csv", time.monotonic() + 60
        while not first.exists() or first.read_bytes().count(b"\n") < 2:
            if time.monotonic() > give_up:
                sys.exit(f"no estimates: {(first.with_suffix('.log')).read_text()}")
            time.sleep(0.01)
        began, marks = time.monotonic(), []
        time.sleep(SETTLING_FRAMES / system.rate)
        for count, phase in enumerate(PHASES, 1):
            set_faults(hosts, phase)
            marks.append(round((time.monotonic() - began) * system.rate))
            ends = began + SETTLING_FRAMES / system.rate + count * seconds
            time.sleep(max(0, ends - time.monotonic()))
            if phase == "10 % loss":
                packets = packets_seen_and_dropped(hosts)
        marks.append(round((time.monotonic() - began) * system.rate))
        status = hub.run(*GRIDHORIZON, "status", folder / "bundles/viewer/system.toml", "--json")
        replayer.wait(60)
        for process in processes:
            process.terminate()
        if any(process.wait(30) for process in processes):
            sys.exit("an area failed: " + "".join(log.read_text() for log in folder.glob("*.log")))
    return marks, packets, json.loads(status.stdout)["areas"]


def read_frames(paths):
    """Rows by time, then by bus."""
    frames = defaultdict(dict)
    for path in paths:
        with path.open() as file:
            for row in csv.DictReader(file):
                frames[round(float(row["time"]), 3)][int(row["bus"])] = row
    return frames


def columns(frames, times, buses, key):
    return np.array([[frames[when].get(bus, {}).get(key, "nan") for bus in buses] for when in times])


def report(folder, system, marks, packets, status):
    truth = read_frames([folder / "truth.csv"])
    found = read_frames(folder / f"{name}.csv" for name in system.area_names)
    times, buses = sorted(truth), system.buses.tolist()
    vm, va, true_vm, true_va = (
        columns(table, times, buses, key).astype(float)
        for table in (found, truth)
        for key in ("vm_pu", "va_deg")
    )
    error = np.abs(vm * np.exp(1j * np.radians(va)) - true_vm * np.exp(1j * np.radians(true_va)))
    beyond = np.abs(vm - true_vm) > 3 * columns(found, times, buses, "vm_std").astype(float)
    marked = columns(found, times, buses, "quality") != "ok"

    print("| Phase | Frames | Rows missing | Rows not `ok` | RMS error, pu | Magnitudes beyond 3 σ |")
    print("|---|---|---|---|---|---|")
    rms = {}
    for phase, start, end in zip(PHASES, marks, marks[1:], strict=False):
        rows = slice(start, end)
        rms[phase] = np.sqrt(np.nanmean(error[rows] ** 2))
        cells = f"{marked[rows].mean():.1%} | {rms[phase]:.5f} | {beyond[rows].mean():.2%}"
        print(f"| {phase} | {end - start} | {np.isnan(error[rows]).sum()} | {cells.replace('%', ' %')} |")
    whole = np.flatnonzero(~marked[marks[-2] :].any(axis=1))
    recovery_s = whole[0] / system.rate if len(whole) else np.inf
    print(
        f"\nDropped {packets[1]} of {packets[0]} packets ({packets[1] / packets[0]:.1%}) in the loss phase."
    )
    print(f"Every bus was `ok` again {recovery_s:.1f} s after the partition healed.")
    print(f"Deadline misses: {sum(area.get('deadline_misses', 0) for area in status.values())}.")

    cut = slice(marks[3] + SETTLING_FRAMES, marks[4] - SETTLING_FRAMES)
    checks = {
        "every area published every frame": np.isfinite(error).all(),
        "the partition was marked": marked[cut].any(axis=1).all(),
        f"it healed within {MAX_RECOVERY_S} s": recovery_s <= MAX_RECOVERY_S,
        "accuracy came back": rms["healed"] <= 1.5 * rms["clean"],
        "deviations stayed honest": beyond[marks[0] :].mean() <= 0.05,
        "every area was well at the end": all(area["well"] for area in status.values()),
    }
    for check, passed in checks.items():
        print(f"{'pass' if passed else 'FAIL'}: {check}")
    return all(checks.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--method", default=DEFAULT_METHOD)
    parser.add_argument("--seconds", type=int, default=15, help="of each phase, from 5 to 120")
    arguments = parser.parse_args()
    if not 5 <= arguments.seconds <= 120:
        parser.error("--seconds must be from 5 to 120")
    if reason := missing_privilege() or (not shutil.which("nft") and "packet loss needs `nft`"):
        sys.exit(reason)
    system = load_system("ieee118")
    with tempfile.TemporaryDirectory() as name:
        outcome = run(Path(name), system, arguments.method, arguments.seconds)
        sys.exit(0 if report(Path(name), system, *outcome) else 1)


if __name__ == "__main__":
    main()
