"""The containers' health check: `probe.py http://HOST:PORT/PATH` or `probe.py tcp://HOST:PORT`."""

import socket
import sys
from urllib.parse import urlsplit

url = urlsplit(sys.argv[1])
try:
    with socket.create_connection((url.hostname, url.port), timeout=2) as connection:
        if url.scheme == "http":
            connection.sendall(f"GET {url.path or '/'} HTTP/1.0\r\nHost: {url.netloc}\r\n\r\n".encode())
            answer = connection.makefile("rb").read(4096).decode(errors="replace")
            if answer.split()[1:2] != ["200"]:
                sys.exit(answer or "no answer")
except OSError as error:
    sys.exit(f"{url.netloc}: {error}")
