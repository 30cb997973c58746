"""What all three programs start from. It imports nothing heavy, so `--help` can use it."""

from typing import Literal

from agentd import __version__

JOIN_SECONDS = 120
PATIENCE_SECONDS = 60
SLOW_JOIN_SECONDS = 3600  # for a person to carry files to a device, or a cluster to pull an image

BAUD, MIN_BAUD, MAX_BAUD = 57_600, 1_200, 4_000_000

LINK_PORT, API_PORT = 7401, 7402
MULTICAST = f"239.255.74.1:{LINK_PORT}"

IMAGE = f"skyjury:{__version__}"

Attack = Literal[
    "random",
    "fixed",
    "oppose",
    "wormhole",
    "equivocate",
    "silent",
    "forge",
    "replay",
    "garbage",
    "flood",
    "adaptive",
    "false-claim",
]

MAX_HANDOVER_SECONDS = 3600


TOLERANCE_STEPS = 0.5
"""Between two vehicles. A reading from the middle of a step then falls in that step for both."""
