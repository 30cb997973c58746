"""The names by which a scenario picks a user's own code. A scenario itself never loads any."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, TypeVar

from agentd.documents.schema import BadKey, Key, suggest

T = TypeVar("T")
Class = TypeVar("Class", bound=type)

Parameters = Mapping[str, Any] | None

_NAME = re.compile(r"[a-z][a-z0-9_-]*")


class Registry(Generic[T]):
    def __init__(
        self,
        base: type[Any],
        reserved: Collection[str],
        bundled: Mapping[str, Callable[..., T]] | None = None,
    ) -> None:
        """`reserved` are Skyjury's own choices, of which the `bundled` subclass `base` too."""
        self._base, self._reserved = base, reserved
        self._classes: dict[str, Callable[..., T]] = dict(bundled or {})

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self._reserved, *self._classes]))

    def __contains__(self, name: str) -> bool:
        return name in self._classes

    def __call__(self, name: str) -> Callable[[Class], Class]:
        """A class decorator. A later class of the same name replaces it, as in a notebook."""
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise ValueError(f'give it a name in lower case, as in ("my-own"), and not {name!r}')
        if name in self._reserved:
            raise ValueError(f'"{name}" is the name of one of Skyjury\'s own; choose another')

        def register(cls: Class) -> Class:
            if not (isinstance(cls, type) and issubclass(cls, self._base)):
                raise TypeError(f"{cls!r} must be a subclass of skyjury.{self._base.__name__}")
            self._classes[name] = cls
            return cls

        return register

    def make(self, name: str, parameters: Parameters, *arguments: object) -> T:
        return self._classes[name](*arguments, **(parameters or {}))

    def check(self, key: Key, name: str, parameters: Parameters, *arguments: object) -> None:
        """Refuse an unknown name at `key`, or the `parameters` beside it."""
        beside = (*key[:-1], "parameters")
        if name in self._classes:
            self._check_parameters(beside, name, parameters or {}, arguments)
        elif name not in self._reserved:
            own = "(for one of your own, use --plugin or SKYJURY_PLUGINS)"
            raise BadKey(key, f'"{name}" is not supported; {suggest(name, self.names)} {own}')

    def _check_parameters(
        self, key: Key, name: str, parameters: Mapping[str, Any], arguments: tuple[object, ...]
    ) -> None:
        taken = list(inspect.signature(self._classes[name]).parameters.values())[len(arguments) :]
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken):
            known = [parameter.name for parameter in taken]
            for unknown in sorted(parameters.keys() - set(known)):
                cure = suggest(unknown, known) if known else "it takes none"
                raise BadKey((*key, unknown), f"{name} has no such parameter; {cure}")
        try:
            self.make(name, parameters, *arguments)
        except (TypeError, ValueError) as error:
            raise BadKey(key, f"{name} cannot be made: {error}") from None
