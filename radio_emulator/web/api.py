"""The HTTP server behind the page and the control API, for a live run or a replay.

A GET asks the run's `StateView`, and a POST goes to its `RunControl`, which a replay does not have.
docs/reference/http.md describes the routes.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from importlib.resources import files
from pathlib import Path

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from agentd.common.errors import InputError, SkyjuryError, explain
from agentd.common.schema import ConfigError, to_document
from agentd.transport.http import (
    errors_as_json,
    has_token,
    host_name,
    is_a_domain,
    is_local,
    json_reply,
    serving,
)
from agentd.transport.link import Address
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.formats import UNDECODABLE
from radio_emulator.run.writer import read_progress
from radio_emulator.scenario_file import load_scenario
from radio_emulator.web.control import ControlConfig, RunControl, TimingError, with_token
from radio_emulator.web.views import Json, StateView, TeamView
from radio_emulator.world import World

_MAX_BODY_BYTES = 2**20  # This holds a move for each of 10,000 nodes.
_MAX_EVENTS = 1000  # A longer reply would make frames wait.
_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class AuthMiddleware:
    """Steering takes the token. Off loopback so does reading, or the nodes could read the truth."""

    def __init__(self, token: str, is_on_loopback: bool) -> None:
        self._token = token
        self._is_on_loopback = is_on_loopback

    @web.middleware
    async def apply(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        refusal = self._refusal(request)
        response = await handler(request) if refusal is None else refusal
        response.headers.update(_HEADERS)
        return response

    def _refusal(self, request: web.Request) -> web.Response | None:
        host = request.headers.get("Host", "")
        if request.headers.get("Origin") not in (None, f"http://{host}", f"https://{host}"):
            return json_reply({"error": "a page from another origin may not ask"}, 403)
        if has_token(request, self._token):
            return None
        is_open = self._is_on_loopback and not is_a_domain(host_name(host))
        if request.method in ("GET", "HEAD") and (is_open or not request.path.startswith("/api/")):
            return None
        refusal = json_reply({"error": "send the token, as Authorization: Bearer TOKEN"}, 401)
        refusal.headers["WWW-Authenticate"] = "Bearer"
        return refusal


@asynccontextmanager
async def serve_control(
    config: ControlConfig, view: StateView, control: RunControl | None
) -> AsyncIterator[dict[str, str]]:
    """Serve the page and the API. Yield the page's address, and the token if it is made up here."""
    address = Address.parse(config.listen)
    token = config.token or secrets.token_hex(16)
    is_on_loopback = is_local(address.host) or address.host == "localhost"
    auth = AuthMiddleware(token, is_on_loopback)
    middlewares = [auth.apply, errors_as_json, _config_errors_as_json]
    app = web.Application(client_max_size=_MAX_BODY_BYTES, middlewares=middlewares)
    app.add_routes([*_page_routes(), *_Api(view, control).routes()])
    async with AsyncExitStack() as stack:
        try:
            port = await stack.enter_async_context(serving(app, address))
        except OSError as error:
            problem = f"cannot serve the page on {address}: {explain(error)}"
            raise SkyjuryError(f"{problem}; give another address") from None
        page = f"http://{Address(address.host, port)}/"
        omits_token = config.token or (control is None and is_on_loopback)
        yield {"page": page} if omits_token else {"page": with_token(page, token), "token": token}


def _page_routes() -> list[web.RouteDef]:
    def route(name: str, body: bytes) -> web.RouteDef:
        async def send(request: web.Request) -> web.Response:
            kind = _CONTENT_TYPES[name.rpartition(".")[2]]
            return web.Response(body=body, content_type=kind, charset="utf-8")

        return web.get(f"/{name.removesuffix('index.html')}", send)

    return [route(file.name, file.read_bytes()) for file in (files(__package__) / "page").iterdir()]


@web.middleware
async def _config_errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ConfigError as error:
        text = str(error).encode(errors="replace").decode()
        return json_reply({"error": text}, 409 if isinstance(error, TimingError) else 400)


class _Api:
    def __init__(self, view: StateView, control: RunControl | None) -> None:
        self._view = view
        self._control = control

    def routes(self) -> list[web.RouteDef]:
        view = self._view
        queries: dict[str, Callable[[web.Request], object]] = {
            "setup": lambda _: view.setup(),
            "status": lambda _: self._status(),
            "state": lambda request: view.state(self._step(request)) | self._status(),
            "links": self._links,
            "counters": self._counters,
            "why": self._why,
            "events": lambda _: {"events": to_document(view.events()[-_MAX_EVENTS:])},
        }
        return [
            *(web.get(f"/api/{name}", _json_handler(query)) for name, query in queries.items()),
            web.post("/api/pause", self._command_handler(RunControl.pause)),
            web.post("/api/step", self._command_handler(RunControl.step)),
            web.post("/api/resume", self._command_handler(RunControl.resume)),
            web.post("/api/events", self._add_events),
        ]

    def _status(self) -> Json:
        status = "replay"
        hold_step = None
        if self._control:
            status = "paused" if self._control.is_paused else "running"
            hold_step = self._control.pause_state.hold_step
        steps = self._view.steps
        return {
            "status": status,
            "hold_step": hold_step,
            "first_step": steps[0],
            "last_step": steps[-1],
        }

    def _links(self, request: web.Request) -> Json:
        step = self._step(request)
        return {"step": step, "links": self._view.links(step)}

    def _counters(self, request: web.Request) -> object:
        if "step" in request.query:
            return self._view.counters_at(self._step(request))
        return self._view.counters()

    def _why(self, request: web.Request) -> Json:
        listener, sender = _number(request, "listener"), _number(request, "sender")
        for name, node in (("listener", listener), ("sender", sender)):
            if node not in self._view.topology.coverages:
                raise ConfigError((name,), f"there is no node {node}")
        if listener == sender:
            raise ConfigError(("sender",), "a node never hears itself; name another")
        return self._view.why(listener, sender, self._step(request))

    def _step(self, request: web.Request) -> int:
        steps = self._view.steps
        step = _number(request, "step") if "step" in request.query else steps[-1]
        if step in steps:
            return step
        raise TimingError(("step",), f"give one from {steps[0]} to {steps[-1]}")

    def _command_handler(self, command: Callable[[RunControl], None]) -> Handler:
        def apply(request: web.Request) -> Json:
            command(self._live_control())
            return self._status()

        return _json_handler(apply)

    async def _add_events(self, request: web.Request) -> web.Response:
        control = self._live_control()
        try:
            body = msgspec.json.decode(await request.read(), type=Json | list[Json])
        except UNDECODABLE as error:
            raise ConfigError((), f"send an event, or a list of them, as JSON: {error}") from None
        events = control.add_events([body] if isinstance(body, dict) else body)
        return json_reply({"events": to_document(events)})

    def _live_control(self) -> RunControl:
        if self._control is None:
            raise TimingError((), "this run is over, and is only being replayed")
        return self._control


def _json_handler(query: Callable[[web.Request], object]) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        return json_reply(query(request))

    return handle


def _number(request: web.Request, name: str) -> int:
    text = request.query.get(name, "").strip()
    if not (text.isdecimal() and len(text) < 20):
        raise ConfigError((name,), f"expected a whole number, as in ?{name}=1")
    return int(text)


async def replay(path: Path, config: ControlConfig, announce: Callable[..., None]) -> None:
    """Serve a stored run until cancelled. `announce` gets the `page`, and any `token` it needs."""
    run = RunDirectory(path)
    if (manifest := run.check()).provenance:
        raise InputError(
            f"{path} is of a real sortie, whose radio links are not known; use `skyjury report`"
        )
    scenario = load_scenario(run.scenario, needs_plugins=False)
    if not run.summary.exists() and (progress := read_progress(run.progress)):
        scenario = scenario.with_truth(events=(*scenario.truth.events, *progress.events))
    if not run.trace.is_file():
        raise InputError(f"{run.trace} is missing, so there is nothing to replay")
    view = TeamView(scenario, World(scenario), run, manifest.every)
    async with serve_control(config, view, None) as addresses:
        announce(**addresses)
        await asyncio.Event().wait()
