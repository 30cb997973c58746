"""What must always hold, and a case of its not holding."""

from enum import StrEnum
from typing import NamedTuple


class Invariant(StrEnum):
    SAFETY = "safety"
    CONVERGENCE = "convergence"
    RELAY = "relay"
    NO_FALSE_ACCUSATION = "no false accusation"
    DETECTION = "detection"
    AUTHENTICITY = "authenticity"
    FRESHNESS = "freshness"
    AUTHORITY = "authority"
    DELIVERY = "delivery"
    OBEDIENCE = "obedience"
    ACCOUNTS = "accounts"
    DURABILITY = "durability"
    INTEGRITY = "integrity"
    NO_EXCEPTION = "no exception"


class Violation(NamedTuple):
    invariant: Invariant
    detail: str
