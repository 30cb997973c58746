"""Asking vehicles' daemons over HTTP, when any of them may be absent or hostile."""

import os

import aiohttp
import msgspec

from agentd.basics.defaults import API_PORT
from agentd.basics.errors import InputError
from agentd.links.link import Address

_ANSWER_SECONDS = 5
_MAX_ANSWER_BYTES = 4 * 2**20

UNREACHABLE = TimeoutError, aiohttp.ClientError, ValueError, msgspec.DecodeError, RecursionError


def address_of(text: str) -> Address:
    place = text.strip().removeprefix("http://").removesuffix("/status").rstrip("/")
    try:
        return Address.parse(place, API_PORT)
    except ValueError as error:
        raise InputError(f"{text}: {error}") from None


def session() -> aiohttp.ClientSession:
    timeout, connector = aiohttp.ClientTimeout(_ANSWER_SECONDS), aiohttp.TCPConnector(limit=0)
    # To keep web pages out, a daemon refuses names that it does not know. Our user may give any.
    return aiohttp.ClientSession(
        timeout=timeout, connector=connector, headers={"Host": "localhost"}, auto_decompress=False
    )


async def read_answer(response: aiohttp.ClientResponse) -> bytearray:
    body = bytearray()
    while len(body) < _MAX_ANSWER_BYTES and (more := await response.content.readany()):
        body += more
    return body


def why_unreachable(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return f"did not answer in {_ANSWER_SECONDS} s"
    if isinstance(error, aiohttp.ClientConnectorError):
        code = error.os_error.errno or 0
        return f"cannot be reached: {os.strerror(code) if code > 0 else error.os_error.strerror}"
    return "does not answer as an agentd does"
