"""Who may do what with a daemon's API.

Anyone who can reach it may read the verdicts, and may hand it an order, which proves itself by its
signature. Only the vehicle itself may give readings or read positions. A request is the vehicle's
if it comes from this machine, or if it carries the vehicle's token. That token is worked out from
the vehicle's private key, so two vehicles can never be given the same one.
"""

import socket
import time
from collections import Counter

from aiohttp import web
from aiohttp.typedefs import Handler

from agentd.api.replies import json_reply
from agentd.config import ApiConfig
from agentd.links.link import Address
from agentd.links.web import has_token, host_name, is_a_domain, is_local

_REQUESTS_PER_SECOND = 20  # This is for each other machine.
_MOST_HOSTS = 256


class Access:
    def __init__(self, config: ApiConfig, vehicle_token: str) -> None:
        self._vehicle_token, self._local_token = vehicle_token, config.token
        machine = socket.gethostname()
        names = (
            Address.parse(config.listen).host,
            machine,
            f"{machine}.local",
            *(config.hosts or ()),
        )
        self._names, self._rate_limit = {host_name(name) for name in names} - {""}, RateLimit()

    @web.middleware
    async def apply(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if has_token(request, self._vehicle_token):
            return await handler(request)
        # A false order costs one signature's check, and the operator's must never be crowded out.
        is_limited = request.method != "POST"
        if is_limited and not self._rate_limit.allows(request.remote, time.monotonic()):
            return json_reply({"error": f"ask at most {_REQUESTS_PER_SECOND} times a second"}, 429)
        # A web site can point its own name at this machine, and its pages could then read the API.
        name = host_name(request.headers.get("Host", "localhost"))
        if is_a_domain(name) and name not in self._names:
            problem = "the Host header names another machine"
            return json_reply({"error": f"{problem}; use an address, or list it in api.hosts"}, 403)
        return await handler(request)

    def is_the_vehicle(self, request: web.Request) -> bool:
        return is_local(request.remote) or has_token(request, self._vehicle_token)

    def why_not_the_sensor(self, request: web.Request) -> str | None:
        """Return why a request may not give readings, or None if it may."""
        if has_token(request, self._vehicle_token):
            return None
        if not is_local(request.remote):
            return (
                "only this vehicle may give its readings; from another machine, send what "
                "`skyjury token` prints on the vehicle, as Authorization: Bearer TOKEN"
            )
        if self._local_token and not has_token(request, self._local_token):
            return "send api.token, as Authorization: Bearer TOKEN"
        return None


class RateLimit:
    """An answer can cost as much as an update, and a hostile peer may be the one who asks."""

    def __init__(self) -> None:
        self._second, self._requests = 0, Counter[str | None]()

    def allows(self, host: str | None, now_seconds: float) -> bool:
        if is_local(host):
            return True
        if int(now_seconds) != self._second:
            self._second, self._requests = int(now_seconds), Counter()
        if host not in self._requests and len(self._requests) >= _MOST_HOSTS:
            return False
        self._requests[host] += 1
        return self._requests[host] <= _REQUESTS_PER_SECOND
