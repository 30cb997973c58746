"""A sortie's start time as text, and as the Unix nanoseconds that its signatures cover."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


_EXAMPLE = "2030-06-01T09:30:00Z"


_LAST_YEAR = 2200  # its nanoseconds still fit in 64 bits
_FIRST, _END = (datetime(year, 1, 1, tzinfo=UTC) for year in (_EPOCH.year + 1, _LAST_YEAR + 1))


def parse_start(text: str) -> int:
    """Raises ValueError."""
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise ValueError(f'expected a time such as {_EXAMPLE}, not "{text[:60]}"') from None
    if moment.tzinfo is None:
        raise ValueError(
            f"{text} has no time zone, and each vehicle would read it in its own; add Z for UTC, "
            f"as in {_EXAMPLE}, or an offset such as +02:00"
        )
    if not _FIRST <= moment < _END:  # in UTC, which is how it is written back
        raise ValueError(f"expected a year from {_FIRST.year} to {_LAST_YEAR}, not {text}")
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def format_start(start_ns: int) -> str:
    return (_EPOCH + timedelta(microseconds=start_ns // 1000)).isoformat().replace("+00:00", "Z")
