"""Keeping other web sites out. The dashboard has no login, so its address is all that protects it."""

from collections.abc import Iterable
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
# The chart library adds one empty style element, and fills it through the CSS object model.
_EMPTY_TEXT = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' {_EMPTY_TEXT}; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Server": "gridhorizon",
}


def host_name(authority: str) -> str:
    """`HOST[:PORT]` without the port, in the form that is compared. Empty if it is no such thing."""
    try:
        parts = urlsplit(f"//{authority}")
    except ValueError:
        return ""
    return (parts.hostname or "").rstrip(".") if parts.netloc == authority and "@" not in authority else ""


def same_site_only(names: Iterable[str]) -> Middleware:
    """The Host check stops DNS rebinding, and the Origin check stops other pages' scripts and forms.

    Ports are not checked against ours, since containers and tunnels map them.
    """
    allowed = {*LOOPBACK_NAMES, *names}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "").lower()
        reached_at = request.get_extra_info("sockname", (None,))[0]
        if host_name(host) not in {*allowed, reached_at}:
            cure = "Open it as localhost, or start `gridhorizon watch` with --allow-host NAME."
            raise web.HTTPForbidden(text=f"The dashboard does not go by this host name. {cure}")
        if request.headers.get("Origin", f"http://{host}").lower() not in (
            f"http://{host}",
            f"https://{host}",
        ):
            raise web.HTTPForbidden(text="The dashboard does not answer other sites' pages.")
        return await handler(request)

    return check


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")
