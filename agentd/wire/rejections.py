"""Why something that arrived was dropped. These are a peer's faults or the radio's, never ours."""

from enum import StrEnum


class Reason(StrEnum):
    MALFORMED = "malformed"
    UNKNOWN_VERSION = "unknown_version"
    OTHER_MISSION = "other_mission"
    UNKNOWN_SENDER = "unknown_sender"
    NOT_A_CONTACT = "not_a_contact"
    REVOKED = "revoked"
    BAD_SIGNATURE = "bad_signature"
    REPLAY = "replay"
    TOO_FAR_AHEAD = "too_far_ahead"
    INVALID_BELIEF = "invalid_belief"
    INCOMPLETE = "incomplete"
    STRAY_FRAGMENT = "stray_fragment"
    FLOOD = "flood"
    NOT_FROM_EMULATOR = "not_from_emulator"


class Rejected(Exception):
    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason
