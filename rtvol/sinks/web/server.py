"""The read-only HTTP server, on a thread of its own so that browsers and the feed cannot slow each other."""

import asyncio
import hmac
import ipaddress
import socket
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any

import orjson
from aiohttp import web

from rtvol.base.errors import RtvolError, log, unknown
from rtvol.records.update import SERIES
from rtvol.risk.pipeline import Pipeline
from rtvol.sinks.web.metrics import exposition
from rtvol.sinks.web.pages import assemble
from rtvol.sinks.web.state import WebState
from rtvol.transport.network import secret

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def _guard(token: str | None) -> Any:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if token is None:
            # A page elsewhere can point its own name at 127.0.0.1; the Host header gives that away.
            host = request.headers.get("Host", "localhost")
            if not (_is_loopback(host) or _is_loopback(host.rpartition(":")[0])):
                raise web.HTTPForbidden(text="without a token, only localhost and loopback addresses are served\n")
        else:
            offered = request.query.get("token") or request.headers.get("Authorization", "").removeprefix("Bearer ")
            if not hmac.compare_digest(offered.encode(errors="replace"), token.encode()):
                text = "give the token as Authorization: Bearer TOKEN, or open /?token=TOKEN\n"
                raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    return guard


def application(shown: WebState, token: str | None) -> web.Application:
    page = assemble("dashboard", {})

    def json(value: Any) -> web.Response:
        return web.Response(body=orjson.dumps(value), content_type="application/json")

    def check(reasons: list[str]) -> web.Response:
        return web.Response(status=503 if reasons else 200, text="\n".join(reasons or ["ok"]) + "\n")

    def history(request: web.Request) -> web.Response:
        asked = {name: request.query[name] for name in SERIES if name in request.query}
        if others := sorted(request.query.keys() - {*SERIES, "token"}):
            raise web.HTTPBadRequest(text=f"{unknown('parameter', others[0], SERIES)}\n")
        return json(shown.history(asked))

    routes: dict[str, Callable[[web.Request], web.Response]] = {
        "/": lambda _: web.Response(text=page, content_type="text/html"),
        "/metrics": lambda _: web.Response(
            body=exposition(shown.snapshot()), headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        ),
        "/healthz": lambda _: check(shown.unhealthy()),
        "/readyz": lambda _: check(shown.unready()),
        "/api/updates": lambda _: json(shown.snapshot()["updates"]),
        "/api/status": lambda _: json(shown.status),
        "/api/history": history,
        "/api/portfolio": lambda _: json(shown.books),
        "/api/alerts": lambda _: json(shown.alerts),
        "/api/matrix": lambda _: json(shown.matrices),
        "/dashboard-state": lambda request: json(shown.page_state(request.query.get("history", ""))),
    }

    async def handle(request: web.Request) -> web.Response:
        return routes[request.path](request)

    app = web.Application(middlewares=[_guard(token)])
    app.add_routes(web.get(path, handle) for path in routes)
    return app


def _listen(address: str, token: str | None) -> socket.socket:
    host, _, port = address.rpartition(":")
    host = host.strip("[]") or "127.0.0.1"
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise RtvolError(f"--http {address!r} should be a port, such as 8080, or HOST:PORT")
    if token is None and not _is_loopback(host):
        raise RtvolError(f"--http on {host} needs a token: set RTVOL_HTTP_TOKEN, or give --http-token-file")
    try:
        return socket.create_server((host, int(port)), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, UnicodeError) as error:
        raise RtvolError(f"--http cannot listen on {host}:{port}: {getattr(error, 'strerror', error)}") from None


@contextmanager
def serving(address: str, token_file: str | None, pipeline: Callable[[], Pipeline]) -> Iterator[WebState]:
    """`pipeline` gives the one that is running, which a reload replaces."""
    token = secret(token_file, "RTVOL_HTTP_TOKEN") or None
    shown, loop = WebState(pipeline), asyncio.new_event_loop()
    runner = web.AppRunner(application(shown, token), access_log=None, shutdown_timeout=0.5)

    async def start() -> None:
        await runner.setup()
        await web.SockSite(runner, listener).start()

    with _listen(address, token) as listener:
        thread = threading.Thread(target=loop.run_forever, name="http", daemon=True)
        thread.start()
        asyncio.run_coroutine_threadsafe(start(), loop).result()
        host, port = listener.getsockname()[:2]
        log.info("dashboard at http://%s:%d/", f"[{host}]" if ":" in host else host, port)
        try:
            yield shown
        finally:
            asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()
