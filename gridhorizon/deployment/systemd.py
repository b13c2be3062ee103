"""systemd units: each service runs as a user of its own, who exists only while it runs."""

import re
from collections.abc import Sequence

from coordinator_free_net.keys import SECRET_FILE_VARIABLE
from gridhorizon.deployment.folder import File
from gridhorizon.deployment.services import Role, Service

BUNDLES, STATE = "/etc/gridhorizon", "/var/lib"

_UNIT = """\
# Written by `gridhorizon deploy`. Change it with `systemctl edit`, or deploy again.
[Unit]
Description=gridhorizon {name}
Wants=network-online.target
After=network-online.target time-sync.target
StartLimitIntervalSec=0

[Service]
Type=exec
Environment=PATH=/opt/gridhorizon/bin:/usr/local/bin:/usr/bin
ExecStart=/usr/bin/env {command}
SyslogIdentifier=gridhorizon-{name}
Restart=always
RestartSec=1
{own}
DynamicUser=yes
UMask=0077
CapabilityBoundingSet=
NoNewPrivileges=yes
LockPersonality=yes
PrivateDevices=yes
PrivateTmp=yes
PrivateUsers=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHome=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
ProtectSystem=strict
# ZeroMQ lists the network interfaces, over netlink, before it binds.
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
RestrictNamespaces=yes
RestrictRealtime=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM

[Install]
WantedBy=multi-user.target
"""


def systemd_files(services: Sequence[Service]) -> dict[str, File]:
    return {f"gridhorizon-{service.name}.service": File(_unit(service)) for service in services}


def _unit(service: Service) -> str:
    bundle, state = f"{BUNDLES}/{service.folder}", f"gridhorizon/{service.name}"
    own = []
    if service.role is Role.AREA:
        own += [f"StateDirectory={state}", "ExecReload=/usr/bin/env kill -HUP $MAINPID"]
    if service.secret_path:
        # The file stays root's, and systemd hands this service alone a copy.
        own.append(f"LoadCredential=secret-key:{bundle}/{service.secret_path.replace('%', '%%')}")
        own.append(f"Environment={SECRET_FILE_VARIABLE}=%d/secret-key")
    command = " ".join(map(_word, ["gridhorizon", *service.arguments(bundle, f"{STATE}/{state}")]))
    return _UNIT.format(name=service.name, command=command, own="".join(f"{line}\n" for line in own))


def _word(text: str) -> str:
    if re.fullmatch(r"[\w./:-]+", text, re.ASCII):
        return text
    escapes = {ord("\\"): "\\\\", ord('"'): '\\"', ord("%"): "%%", ord("$"): "$$"}
    return f'"{text.translate(escapes)}"'
