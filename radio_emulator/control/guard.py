"""Who may ask the control API, and who may steer with it."""

from aiohttp import web
from aiohttp.typedefs import Handler

from agentd.api.replies import json_reply
from agentd.links.web import has_token, host_name, is_a_domain

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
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
