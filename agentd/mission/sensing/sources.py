"""Who can tell, with its own sensor, whether a vehicle is flying its plan."""

import math

from agentd.mission.geography.reach import Reach
from agentd.mission.plans.routes import Route


def is_source(observer: Route, reach: Reach, planned: Route, suspect: Route) -> bool:
    """Whether the observer keeps seeing one of a subject's two cells while they differ."""
    either_way = (planned, suspect), (suspect, planned)
    return any(_sees_apart(observer, reach, seen, other) for seen, other in either_way)


def _sees_apart(observer: Route, reach: Reach, seen: Route, other: Route) -> bool:
    # Each time that a meeting comes round, the other lap has moved on by a multiple of `stride`.
    stride = math.gcd(math.lcm(observer.period, seen.period), other.period)
    return any(
        other.in_lap(step + shift) != seen.in_lap(step)
        for step in reach.meetings(observer, seen, seen.legs_apart_from(other))
        for shift in range(0, other.period, stride)
    )
