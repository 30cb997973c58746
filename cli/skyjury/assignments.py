"""Flags that give something to each of several agents, as AGENT=VALUE."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from agentd.basics.errors import InputError

_LONGEST_ID = 11

T = TypeVar("T")


def by_agent(flag: str, texts: Iterable[str], form: str, parse: Callable[[str], T]) -> dict[int, T]:
    """`form` shows the user what to type. `parse` raises ValueError for a value that is bad."""
    values: dict[int, T] = {}
    for text in texts:
        agent, _, value = (part.strip() for part in text.partition("="))
        try:
            if not (agent.isdecimal() and len(agent) <= _LONGEST_ID and value):
                raise ValueError(f"expected {form}")
            if int(agent) in values:
                raise ValueError(f"agent {agent} is named twice; remove one")
            values[int(agent)] = parse(value)
        except ValueError as error:
            raise InputError(f"{flag} {text}: {error}") from None
    return values
