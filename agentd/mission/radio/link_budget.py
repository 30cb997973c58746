"""The log-distance model of path loss. See docs/reference/radio.md."""

import math
from typing import Annotated

from msgspec import Meta

from agentd.documents.schema import Table

SHADOWING_SIGMAS = 3.0
"""Shadowing is cut off here, so that there is a distance past which nobody is heard."""

_LIGHT_METRES_PER_SECOND = 299_792_458

_Decibels = Annotated[float, Meta(ge=-200, le=200)]


class LinkBudget(Table, frozen=True, kw_only=True):
    frequency_mhz: Annotated[float, Meta(ge=1, le=300_000)]
    tx_dbm: _Decibels
    sensitivity_dbm: _Decibels
    gain_db: _Decibels = 0.0
    """Of both antennas together, less their cables' loss."""
    exponent: Annotated[float, Meta(ge=1, le=10)] = 2.0
    reference_metres: Annotated[float, Meta(ge=0.001, le=100_000)] = 1.0
    shadowing_db: Annotated[float, Meta(ge=0, le=30)] = 0.0

    def path_loss_db(self, metres: float) -> float:
        """Friis's free space up to the reference distance, and the exponent from there on."""
        wavelength = _LIGHT_METRES_PER_SECOND / (self.frequency_mhz * 1e6)
        at_reference = 20 * math.log10(4 * math.pi * self.reference_metres / wavelength)
        return at_reference + 10 * self.exponent * math.log10(
            max(1, metres / self.reference_metres)
        )

    def received_dbm(self, metres: float) -> float:
        """The median, before shadowing."""
        return self.tx_dbm + self.gain_db - self.path_loss_db(metres)

    def range_metres(self, luck_db: float = 0.0) -> float:
        """Where the signal falls to the sensitivity. Below zero if it starts out weaker."""
        margin_db = self.received_dbm(0) + luck_db - self.sensitivity_dbm
        if margin_db < 0:
            return -1.0
        return self.reference_metres * math.pow(10, margin_db / (10 * self.exponent))
