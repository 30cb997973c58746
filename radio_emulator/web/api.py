"""The page, for a run that is over."""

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
from agentd.transport.http_server import (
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
from radio_emulator.web.control import ControlConfig, RunControl, Untimely, with_token
from radio_emulator.web.views import Json, StateView, TeamView
from radio_emulator.world import World

# MERGED:
# Who may ask the control API, and who may steer with it.

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class AuthMiddleware:
    def __init__(self, token: str, is_on_loopback: bool) -> None:
        """Off loopback, reading takes the token too: the nodes could reach the truth otherwise."""
        self._token, self._is_on_loopback = token, is_on_loopback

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


# MERGED:
# The routes of the control API, and the page's files.

_MAX_BODY_BYTES = 2**20  # a move for each of 10,000 nodes
_MOST_EVENTS = 1000  # in one answer, or frames would wait for it
_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}


@asynccontextmanager
async def serve_control(
    config: ControlConfig, scene: StateView, helm: RunControl | None
) -> AsyncIterator[dict[str, str]]:
    """A replay has no helm. Gives the page's address, with the token if it was made up here."""
    address, token = Address.parse(config.listen), config.token or secrets.token_hex(16)
    is_on_loopback = is_local(address.host) or address.host == "localhost"
    middlewares = [AuthMiddleware(token, is_on_loopback).apply, errors_as_json, _bad_keys_as_json]
    app = web.Application(client_max_size=_MAX_BODY_BYTES, middlewares=middlewares)
    app.add_routes([*_page_routes(), *_Api(scene, helm).routes()])
    async with AsyncExitStack() as stack:
        try:
            port = await stack.enter_async_context(serving(app, address))
        except OSError as error:
            problem = f"cannot serve the page on {address}: {explain(error)}"
            raise SkyjuryError(f"{problem}; give another address") from None
        page = f"http://{Address(address.host, port)}/"
        is_needless = config.token or (helm is None and is_on_loopback)
        yield {"page": page} if is_needless else {"page": with_token(page, token), "token": token}


def _page_routes() -> list[web.RouteDef]:
    def route(name: str, body: bytes) -> web.RouteDef:
        async def send(request: web.Request) -> web.Response:
            kind = _CONTENT_TYPES[name.rpartition(".")[2]]
            return web.Response(body=body, content_type=kind, charset="utf-8")

        return web.get(f"/{name.removesuffix('index.html')}", send)

    return [route(file.name, file.read_bytes()) for file in (files(__package__) / "page").iterdir()]


@web.middleware
async def _bad_keys_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ConfigError as error:
        text = str(error).encode(errors="replace").decode()
        return json_reply({"error": text}, 409 if isinstance(error, Untimely) else 400)


class _Api:
    def __init__(self, scene: StateView, helm: RunControl | None) -> None:
        self._scene, self._helm = scene, helm

    def routes(self) -> list[web.RouteDef]:
        scene = self._scene
        questions: dict[str, Callable[[web.Request], object]] = {
            "setup": lambda _: scene.setup(),
            "status": lambda _: self._status(),
            "state": lambda request: scene.state(self._step(request)) | self._status(),
            "links": self._links,
            "counters": self._counters,
            "why": self._why,
            "events": lambda _: {"events": to_document(scene.events()[-_MOST_EVENTS:])},
        }
        orders = {"pause": RunControl.pause, "step": RunControl.step, "resume": RunControl.resume}
        return [
            *(web.get(f"/api/{name}", _answering(ask)) for name, ask in questions.items()),
            *(web.post(f"/api/{name}", self._obeying(order)) for name, order in orders.items()),
            web.post("/api/events", self._add_events),
        ]

    def _status(self) -> Json:
        helm, steps = self._helm, self._scene.steps
        return {
            "status": "replay" if helm is None else "paused" if helm.is_paused else "running",
            "hold_step": helm and helm.pace.hold_step,
            "first_step": steps[0],
            "last_step": steps[-1],
        }

    def _links(self, request: web.Request) -> Json:
        return {"step": (step := self._step(request)), "links": self._scene.links(step)}

    def _counters(self, request: web.Request) -> object:
        scene = self._scene
        return (
            scene.counters_at(self._step(request)) if "step" in request.query else scene.counters()
        )

    def _why(self, request: web.Request) -> Json:
        listener, sender = pair = [_number(request, name) for name in ("listener", "sender")]
        for name, node in zip(("listener", "sender"), pair, strict=True):
            if node not in self._scene.topology.reaches:
                raise ConfigError((name,), f"there is no node {node}")
        if listener == sender:
            raise ConfigError(("sender",), "a node never hears itself; name another")
        return self._scene.why(listener, sender, self._step(request))

    def _step(self, request: web.Request) -> int:
        steps = self._scene.steps
        if (step := _number(request, "step") if "step" in request.query else steps[-1]) in steps:
            return step
        raise Untimely(("step",), f"give one from {steps[0]} to {steps[-1]}")

    def _obeying(self, order: Callable[[RunControl], None]) -> Handler:
        def obey(request: web.Request) -> Json:
            order(self._live_helm())
            return self._status()

        return _answering(obey)

    async def _add_events(self, request: web.Request) -> web.Response:
        helm = self._live_helm()
        try:
            body = msgspec.json.decode(await request.read(), type=Json | list[Json])
        except UNDECODABLE as error:
            raise ConfigError((), f"send an event, or a list of them, as JSON: {error}") from None
        events = helm.add([body] if isinstance(body, dict) else body)
        return json_reply({"events": to_document(events)})

    def _live_helm(self) -> RunControl:
        if self._helm is None:
            raise Untimely((), "this run is over, and is only being replayed")
        return self._helm


def _answering(ask: Callable[[web.Request], object]) -> Handler:
    async def answer(request: web.Request) -> web.Response:
        return json_reply(ask(request))

    return answer


def _number(request: web.Request, name: str) -> int:
    if not ((text := request.query.get(name, "").strip()).isdecimal() and len(text) < 20):
        raise ConfigError((name,), f"expected a whole number, as in ?{name}=1")
    return int(text)


# MERGED:
# The page, for a run that is over.


async def replay(path: Path, config: ControlConfig, announce: Callable[..., None]) -> None:
    """Until cancelled. `announce` is given the `page`, and any `token` that it needs."""
    run = RunDirectory(path)
    if (manifest := run.check()).is_merged:
        raise InputError(
            f"{path} is of a real flight, whose air nobody knows; use `skyjury report`"
        )
    scenario = load_scenario(run.scenario, needs_plugins=False)
    if not run.summary.exists() and (progress := read_progress(run.progress)):
        scenario = scenario.with_truth(events=(*scenario.truth.events, *progress.events))
    if not run.trace.is_file():
        raise InputError(f"{run.trace} is missing, so there is nothing to replay")
    scene = TeamView(scenario, World(scenario), run, manifest.every)
    async with serve_control(config, scene, None) as addresses:
        announce(**addresses)
        await asyncio.Event().wait()
