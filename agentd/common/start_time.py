"""A sortie's start time as text, and as the Unix nanoseconds that its signatures cover."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EXAMPLE = "2030-06-01T09:30:00Z"
_FIRST_YEAR = 1971
_LAST_YEAR = 2200  # Its nanoseconds still fit in 64 bits.


def parse_start(text: str) -> int:
    """Return an ISO 8601 time in Unix nanoseconds. Raise ValueError unless it has a zone."""
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise ValueError(f'expected a time such as {_EXAMPLE}, not "{text[:60]}"') from None
    if moment.tzinfo is None:
        raise ValueError(
            f"{text} has no time zone, and each vehicle would read it in its own; add Z for UTC, "
            f"as in {_EXAMPLE}, or an offset such as +02:00"
        )
    # The limits are in UTC, which is how the time is written back.
    first, end = datetime(_FIRST_YEAR, 1, 1, tzinfo=UTC), datetime(_LAST_YEAR + 1, 1, 1, tzinfo=UTC)
    if not first <= moment < end:
        raise ValueError(f"expected a year from {_FIRST_YEAR} to {_LAST_YEAR}, not {text}")
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def format_start(start_ns: int) -> str:
    return (_EPOCH + timedelta(microseconds=start_ns // 1000)).isoformat().replace("+00:00", "Z")
