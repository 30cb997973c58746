"""A copy of this process's log, for a run directory that standard error does not reach."""

import json
from collections import deque
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from typing import Any

_EARLY_LINES = 1000

Event = MutableMapping[str, Any]


class Logbook:
    """A structlog processor. It holds the latest lines until there is somewhere to copy them."""

    def __init__(self) -> None:
        self._early: deque[str] = deque(maxlen=_EARLY_LINES)
        self._copy: Callable[[str], None] = self._early.append

    def __call__(self, logger: object, level: str, event: Event) -> Event:
        self._copy(json.dumps(event, default=repr))
        return event

    @contextmanager
    def copied_to(self, copy: Callable[[str], None]) -> Iterator[None]:
        while self._early:
            copy(self._early.popleft())
        self._copy = copy
        try:
            yield
        finally:
            self._copy = self._early.append


LOGBOOK = Logbook()
