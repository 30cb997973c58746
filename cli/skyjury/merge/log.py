"""One file's flight log: whose it says it is, of which sortie, and whether that is signed."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from nacl.signing import VerifyKey

from agentd.basics.errors import InputError
from agentd.documents.schema import build
from agentd.field.flight_log import UNSIGNED_FORMAT, Opening, is_signed_by
from agentd.mission.model import Mission
from agentd.mission.spec import MissionSpec
from agentd.wire.signing import Roster, Sortie
from skyjury.merge.lines import pieces
from skyjury.merge.parsing import Damaged, LaterFormat, decode


@dataclass(frozen=True)
class Log:
    path: Path
    agent: int
    start_ns: int
    sortie: str
    mission: Mission
    roster: Roster | None
    """The roster under which it is signed, as the log itself gives it. Format 1 has none."""
    continues: str | None = None

    @classmethod
    def open(cls, path: Path) -> "Log":
        """Raises InputError for a file that has no opening, or one that cannot be used."""
        opening, roster = _first_opening(path)
        try:
            mission = Mission(build(MissionSpec, opening.mission))
        except InputError as error:
            raise InputError(f"{path}: in its mission, {error}") from None
        if opening.agent not in mission.index:
            raise InputError(f"{path}: its mission has no agent {opening.agent}")
        if not 0 <= opening.start_ns < 2**63:
            raise InputError(f"{path}: its `start_ns` is not a time")
        if roster and (
            roster.agents.keys() != mission.index.keys()
            or Sortie(mission.digest, roster, opening.start_ns).digest.hex() != opening.sortie
        ):
            raise InputError(f"{path}: its mission and roster are not those of its sortie")
        start_ns, continues = opening.start_ns, opening.continues if roster else None
        return cls(path, opening.agent, start_ns, opening.sortie, mission, roster, continues)

    @property
    def key(self) -> VerifyKey | None:
        return self.roster.agents[self.agent] if self.roster else None

    def is_opened_by(self, line: Opening) -> bool:
        theirs = line.format <= UNSIGNED_FORMAT, line.agent, line.start_ns, line.sortie
        return theirs == (not self.key, self.agent, self.start_ns, self.sortie)

    def has_signed(self, text: str) -> bool:
        key = self.key
        return key is not None and is_signed_by(text.encode(), key, bytes.fromhex(self.sortie))

    def of_same_sortie(self, path: Path) -> "Log | None":
        """Return the log in a file that has lost its opening, if a teammate has signed a line."""
        with suppress(InputError):
            for piece in pieces(path):
                with suppress(Damaged):
                    agent = decode(piece.text).agent
                    if agent is not None and agent in self.mission.index:
                        log = replace(self, path=path, agent=agent, continues=None)
                        if log.has_signed(piece.text):
                            return log
        return None


def _first_opening(path: Path) -> tuple[Opening, Roster | None]:
    """Return the first opening that is sound. If the very first is not, a restart's will do."""
    cause, is_a_log, remedy = "it is empty", False, ""
    for n, piece in enumerate(pieces(path)):
        try:
            line, is_a_log = decode(piece.text), True
            if isinstance(line, Opening):
                return line, _signers(line, piece.text)
            cause = cause if n else "it begins with a step"
            if line.agent is None:
                remedy = "put before it the first line of another's log, with `agent` changed"
        except LaterFormat as error:
            raise InputError(f"{path}: {error}; upgrade it") from None
        except Damaged as damage:
            cause = cause if n else f"line {piece.line:,}: {damage}"
    if not is_a_log:
        raise InputError(f"{path} is not a flight log ({cause}); name a vehicle's flight-*.jsonl")
    remedy = remedy or "if it is a teammate's, merge it together with another log of its sortie"
    raise InputError(f"{path} has lost its opening line ({cause}); {remedy}")


def _signers(opening: Opening, text: str) -> Roster | None:
    """Return the roster in an opening, once its agent's key in that roster has been checked."""
    if opening.format <= UNSIGNED_FORMAT and not opening.roster:
        return None
    try:
        agents = {agent: VerifyKey(bytes.fromhex(key)) for agent, key in opening.roster.items()}
        operator = VerifyKey(bytes.fromhex(opening.operator_key)) if opening.operator_key else None
        if is_signed_by(text.encode(), agents[opening.agent], bytes.fromhex(opening.sortie)):
            return Roster(agents, operator)
    except (ValueError, KeyError):
        raise Damaged("its roster or its sortie cannot be read") from None
    raise Damaged(f"it is not signed by agent {opening.agent}")
