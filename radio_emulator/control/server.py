"""The routes of the control API, and the page's files."""

import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from importlib.resources import files

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from agentd.api.replies import errors_as_json, json_reply
from agentd.basics.errors import SkyjuryError, explain
from agentd.documents.schema import BadKey, to_document
from agentd.links.link import Address
from agentd.links.web import is_local, serving
from radio_emulator.control.config import ControlConfig, with_token
from radio_emulator.control.guard import Guard
from radio_emulator.control.helm import Helm, Untimely
from radio_emulator.control.scene import Json, Scene
from radio_emulator.recording.formats import UNDECODABLE

_MAX_BODY_BYTES = 2**20  # a move for each of 10,000 nodes
_MOST_EVENTS = 1000  # in one answer, or frames would wait for it
_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}


@asynccontextmanager
async def serve_control(
    config: ControlConfig, scene: Scene, helm: Helm | None
) -> AsyncIterator[dict[str, str]]:
    """A replay has no helm. Gives the page's address, with the token if it was made up here."""
    address, token = Address.parse(config.listen), config.token or secrets.token_hex(16)
    is_on_loopback = is_local(address.host) or address.host == "localhost"
    middlewares = [Guard(token, is_on_loopback).apply, errors_as_json, _bad_keys_as_json]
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
    except BadKey as error:
        text = str(error).encode(errors="replace").decode()
        return json_reply({"error": text}, 409 if isinstance(error, Untimely) else 400)


class _Api:
    def __init__(self, scene: Scene, helm: Helm | None) -> None:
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
        orders = {"pause": Helm.pause, "step": Helm.step, "resume": Helm.resume}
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
            if node not in self._scene.sky.reaches:
                raise BadKey((name,), f"there is no node {node}")
        if listener == sender:
            raise BadKey(("sender",), "a node never hears itself; name another")
        return self._scene.why(listener, sender, self._step(request))

    def _step(self, request: web.Request) -> int:
        steps = self._scene.steps
        if (step := _number(request, "step") if "step" in request.query else steps[-1]) in steps:
            return step
        raise Untimely(("step",), f"give one from {steps[0]} to {steps[-1]}")

    def _obeying(self, order: Callable[[Helm], None]) -> Handler:
        def obey(request: web.Request) -> Json:
            order(self._live_helm())
            return self._status()

        return _answering(obey)

    async def _add_events(self, request: web.Request) -> web.Response:
        helm = self._live_helm()
        try:
            body = msgspec.json.decode(await request.read(), type=Json | list[Json])
        except UNDECODABLE as error:
            raise BadKey((), f"send an event, or a list of them, as JSON: {error}") from None
        events = helm.add([body] if isinstance(body, dict) else body)
        return json_reply({"events": to_document(events)})

    def _live_helm(self) -> Helm:
        if self._helm is None:
            raise Untimely((), "this run is over, and is only being replayed")
        return self._helm


def _answering(ask: Callable[[web.Request], object]) -> Handler:
    async def answer(request: web.Request) -> web.Response:
        return json_reply(ask(request))

    return answer


def _number(request: web.Request, name: str) -> int:
    if not ((text := request.query.get(name, "").strip()).isdecimal() and len(text) < 20):
        raise BadKey((name,), f"expected a whole number, as in ?{name}=1")
    return int(text)
