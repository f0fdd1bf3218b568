"""Serve the dashboard, with no contact to any other machine."""

import contextlib
import errno
import ipaddress
import logging
import os
import socket
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from abm.common.errors import InputError

if TYPE_CHECKING:
    from abm.app.workspace import Workspace

DEFAULT_PORT = 8765
_SPARE_PORTS = 20

# Solara reads these once, when it is imported.
_SETTINGS = {
    "SOLARA_APP": "abm.app.served",
    "SOLARA_MODE": "production",
    "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "False",
    "SOLARA_TELEMETRY_SERVER_USER_ID": "none",
    "SOLARA_ASSETS_PROXY": "True",
    "SOLARA_ASSETS_CDN": "offline:",  # A file that solara-assets lacks is not fetched.
    "SOLARA_KERNEL_CULL_TIMEOUT": "30m",
    "SOLARA_THEME_LOADER": "plain",
    "SOLARA_THEME_SHOW_BANNER": "False",
    "SOLARA_THEME_TITLE": "prosumer-abm",
}


def listen(host: str, port: int | None) -> socket.socket:
    """Take the port, or with None the first free one from the default on."""
    ports = range(DEFAULT_PORT, DEFAULT_PORT + _SPARE_PORTS) if port is None else [port]
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for candidate in ports:
        try:
            return socket.create_server((host, candidate), family=family)
        except (OSError, TypeError) as error:
            if getattr(error, "errno", None) not in (errno.EADDRINUSE, errno.EACCES):
                raise InputError(
                    f"Cannot listen on --host {host}: it is no address of this machine. "
                    "Leave it out, or give 0.0.0.0 for all addresses."
                ) from None
    raise InputError(
        f"Port {ports[0]} is in use or not allowed. Give another --port, or 0 for any free one."
    )


def is_private(listener: socket.socket) -> bool:
    """Whether only this machine can connect."""
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def run(workspace: "Workspace", listener: socket.socket, on_ready: Callable[[], None]) -> None:
    """Serve until Ctrl-C."""
    os.environ.update(_SETTINGS)
    warnings.filterwarnings("ignore", module=r"(solara|reacton|websockets|uvicorn|starlette)\b")
    logging.getLogger("solara").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        import uvicorn
        from solara.server.starlette import app

        from abm.app import served

    served.workspace, workspace.shares_inputs = workspace, is_private(listener)
    _allow_events_only()

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            if self.started:
                on_ready()

        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            workspace.uploads.close()  # Here, since uvicorn ends the process on SIGTERM.
            await super().shutdown(sockets)

    guarded = _SameSite(app, is_private(listener))
    config = uvicorn.Config(guarded, loop="asyncio", log_level="error", timeout_graceful_shutdown=3)
    with contextlib.suppress(KeyboardInterrupt):
        Server(config).run([listener])


def _allow_events_only() -> None:
    """ipyvue lets a browser name a class for the server to import and call. We never need it."""
    from ipyvue.VueTemplateWidget import Events

    handle = Events._handle_event

    def handle_event(self: Any, widget: Any, content: dict[str, Any], buffers: Any) -> None:
        if content.keys() <= {"event", "data"}:
            handle(self, widget, content, buffers)

    Events._handle_event = handle_event


class _SameSite:
    """Refuses what a page of another site sends, also through a name that it points here."""

    def __init__(self, app: Any, private: bool) -> None:
        self._app, self._private = app, private

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        if scope["type"] == "lifespan" or self._allows(dict(scope["headers"])):
            await self._app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            text = b"Open the address that abm serve printed. Behind a proxy, give it a --host."
            await send({"type": "http.response.start", "status": 403, "headers": []})
            await send({"type": "http.response.body", "body": text})

    def _allows(self, headers: dict[bytes, bytes]) -> bool:
        host, origin = (headers.get(name, b"").decode("latin-1") for name in (b"host", b"origin"))
        try:
            if origin and urlsplit(origin).netloc != host:
                return False
            name = urlsplit(f"//{host}").hostname or ""
            return (
                not self._private or name == "localhost" or ipaddress.ip_address(name).is_loopback
            )
        except ValueError:
            return False
