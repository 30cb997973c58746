"""Failures that are shown to the user as a sentence, without a traceback."""


class SkyjuryError(Exception):
    """The input was good, but the work could not be done.

    Each argument is one line of the message. A newline inside one is printed as `\\n`.
    """

    exit_status = 1

    def __str__(self) -> str:
        return "\n".join(self.lines())

    def lines(self, prefix: str = "") -> list[str]:
        """Return the lines of the message, with `prefix` before the first."""
        first, *rest = map(str, self.args)
        return [prefix + first, *rest]


class InputError(SkyjuryError):
    """A file or an argument is wrong. The message names it, and says how to mend it."""

    exit_status = 2


def explain(error: OSError) -> str:
    """Return the system's own words for a failure, without Python's "[Errno 2]"."""
    reason = error.strerror or str(error)
    return f"{error.filename}: {reason}" if error.filename else reason
