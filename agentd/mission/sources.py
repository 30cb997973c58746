"""Who can tell, with its own sensor, whether a vehicle is flying its plan."""

import math

from agentd.mission.routes import Route, meetings


def is_source(observer: Route, reach: int, planned: Route, suspect: Route) -> bool:
    """Whether the observer keeps seeing one of a subject's two cells while they differ."""
    if planned.lap == suspect.lap:  # they never differ, which the search takes longest to find
        return False
    return _sees_apart(observer, reach, planned, suspect) or _sees_apart(
        observer, reach, suspect, planned
    )


def _sees_apart(observer: Route, reach: int, seen: Route, other: Route) -> bool:
    # Each time that a meeting comes round, the other lap has moved on by a multiple of `stride`.
    stride = math.gcd(math.lcm(observer.period, seen.period), other.period)
    return any(
        other.in_lap(step + shift) != seen.in_lap(step)
        for step in meetings(observer, seen, reach)
        for shift in range(0, other.period, stride)
    )
