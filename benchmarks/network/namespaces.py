"""A few hosts on one machine: network namespaces round a bridge, cut off from every real network.

Needs root, util-linux and iproute2. No namespace has a name and every process is tied to this one, so
nothing is left behind however it ends.
"""

import shlex
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

_TIED = ("setpriv", "--pdeathsig", "KILL")


def missing_privilege() -> str | None:
    """Why namespaces cannot be made here, if they cannot."""
    for tool in ("ip", "unshare", "nsenter", "setpriv"):
        if not shutil.which(tool):
            return f"network namespaces need `{tool}`"
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        return "network namespaces need root"
    return None


class Host:
    """Its own network and its own mounts."""

    def __init__(self, closing: ExitStack, address: str) -> None:
        self.address, self._closing = address, closing
        holder = ["unshare", "--net", "--mount", "sh", "-c", "echo made; exec cat"]
        self._holder = closing.enter_context(
            subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        # Until it answers, entering its namespaces would mean entering ours.
        if self._holder.stdout.readline() != b"made\n":
            raise RuntimeError("cannot make a namespace")
        self.pid = self._holder.pid
        self.shell("ip link set lo up")

    def _entering(self, command) -> list[str]:
        return ["nsenter", f"--target={self.pid}", "--net", "--mount", *_TIED, *map(str, command)]

    def run(self, *command, **options) -> subprocess.CompletedProcess:
        return subprocess.run(self._entering(command), capture_output=True, text=True, timeout=120, **options)

    def shell(self, script: str) -> str:
        done = self.run("sh", "-ec", script)
        if done.returncode:
            raise RuntimeError(f"{script}: {done.stderr}")
        return done.stdout

    def mount(self, source: Path, target: str, *, read_only: bool = False) -> None:
        paths = shlex.join([str(source), target])
        self.shell(f"mount --bind {'-o ro ' * read_only}{paths}")

    def start(self, *command, log: Path, **options) -> subprocess.Popen:
        with log.open("a") as file:
            process = subprocess.Popen(
                self._entering(command), stdin=subprocess.DEVNULL, stdout=file, stderr=file, **options
            )
        self._closing.callback(process.wait)
        self._closing.callback(process.kill)
        return process


class Network:
    """A context manager. `hosts[name]` can reach the others by address or name, and nothing else."""

    def __init__(self, names: list[str], folder: Path) -> None:
        closing = self._closing = ExitStack()
        with ExitStack() as on_failure:
            on_failure.enter_context(closing)
            self.switch = Host(closing, "")
            self.switch.shell("ip link add name switch type bridge; ip link set dev switch up")
            self.hosts = {name: Host(closing, f"10.0.0.{k}") for k, name in enumerate(names, 1)}
            known = ["127.0.0.1 localhost", *(f"{host.address} {name}" for name, host in self.hosts.items())]
            (folder / "hosts").write_text("\n".join(known) + "\n")
            for k, host in enumerate(self.hosts.values()):
                self.switch.shell(
                    f"ip link add name port{k} type veth peer name eth0 netns {host.pid};"
                    f"ip link set dev port{k} master switch up"
                )
                host.shell(f"ip address add {host.address}/24 dev eth0; ip link set dev eth0 up")
                host.mount(folder / "hosts", "/etc/hosts")
            on_failure.pop_all()

    def __enter__(self) -> "Network":
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()
