"""One agent's judgement of every vehicle that is on a flight, itself included.

A vehicle that leaves its mission must either report that or lie, so there are two tests of it. A
`CorridorTracker` asks whether its claims follow its mission, and needs no sensor. A `ClaimCheck`
asks whether its claims are true, and needs one. Both give likelihoods for the open hypotheses, from
which the witness rule spreads evidence as it does for any other reading.

Only a vehicle's own signed claims count against it, so nobody can frame it with false ones. All
lengths are in metres.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from agentd.agent.corridor_tracker import CorridorTracker
from agentd.agent.report import FlightStatus, Grounds
from agentd.common.geometry import Cell, Position
from agentd.inference.beliefs import ZERO, LogProbs
from agentd.inference.hypotheses import COMPROMISED, GOOD
from agentd.inference.verdicts import Verdict
from agentd.mission.corridor import Corridor, Segment
from agentd.mission.model import Mission
from agentd.protocol.messages import Claim, Deviation, DeviationKind, Message

# A Gaussian reading is further off than three standard deviations about once in ninety times. The
# chance allowed for it is larger, since a real sensor's errors have heavier tails.
_SIGMAS, _OUTLIER_CHANCE = 3.0, 0.05
_MIXTURE_WEIGHT = 0.75  # In `ClaimCheck`'s likelihood ratio, q is this far from p towards 1.
_AGREEMENTS_TO_BE_SEEN = 3  # Clutter can give one reading in the right place, but hardly three.
_LATTICE = np.mgrid[-1:1:5j, -1:1:5j].reshape(2, -1).T  # These 25 points span a square of side 2.


class SensorSample(NamedTuple):
    """What an agent's sensor gave at one step, and where it was."""

    step: int
    cell: Cell
    altitude: float | None
    readings: dict[int, Cell]


class ClaimCheck:
    """One agent's check of one other vehicle's claims against its own sensor.

    A reading *disagrees* if it is far from everywhere that the vehicle can honestly be, or if it is
    a reading of nothing while the vehicle claims to be in plain view. An honest vehicle is within
    a circle around its latest claim, which grows at its top speed. Once that claim is old, or if it
    has never made one, the vehicle must also be somewhere in its corridor.

    For an honest vehicle, a reading disagrees with a chance of at most p, which follows from the
    sensor's `clutter` and `miss`. The likelihood ratio is q / p if it does and (1 − q) / (1 − p) if
    not, for a q above p. Its mean is then at most 1, which is all that the open hypotheses' bound
    on false accusations needs.
    """

    def __init__(
        self, mission: Mission, observer: int, subject: int, joining_step: int | None = None
    ) -> None:
        """A vehicle with a `joining_step` is judged from then, when it may be anywhere."""
        spec = mission.spec
        assert spec.sensor is not None
        self._subject = subject
        self._first_step = joining_step or 0
        # It may join its mission by these transits, which are None until it has been located.
        self._transits: list[Segment] | None = [] if joining_step is None else None
        self._last_sighting: tuple[int, tuple[float, float]] | None = None
        self._sensor = mission.sensors[observer]
        self._cell_metres = spec.cell_metres
        self._corridor = mission.corridors[subject]
        self._own_corridor = mission.corridors.get(observer)
        self._step_seconds = spec.step_seconds
        self._grace_seconds = spec.inference.effective_grace_seconds
        # In the field, a claim and a reading of the same step may be a whole step apart.
        step_metres = self._corridor.flight.speed * spec.step_seconds
        self._tolerance = spec.sensor.effective_tolerance_metres + step_metres
        self._reading_error = (_SIGMAS * self._sensor.sigma + math.sqrt(2)) * spec.cell_metres
        self.seen_step = -1
        """The last step at which the sensor clearly had the vehicle where it may be."""
        self._agreements = 0
        # These are the disagreements since the last reading that agreed.
        self._counts: Counter[DeviationKind] = Counter()
        self._latest: dict[DeviationKind, Deviation] = {}
        self._first_disagreement_step = 0

    @property
    def deviation(self) -> Deviation | None:
        """The commonest kind of disagreement since the last reading that agreed."""
        return self._latest[self._counts.most_common(1)[0][0]] if self._counts else None

    def log_likelihood_ratio(self, sample: SensorSample, claim: Claim | None) -> float:
        """Return the logarithm of the likelihood ratio for this step's reading of the vehicle."""
        if sample.step < self._first_step:
            return 0.0
        claim = claim if claim and claim.step >= self._first_step else None
        if self._transits is None:
            self._transits = self._find_transits(sample, claim)
        age_seconds = abs(sample.step - claim.step) * self._step_seconds if claim else math.inf
        radius = self._tolerance + self._corridor.top_speed * age_seconds
        outlier_chance = self._sensor.clutter + _OUTLIER_CHANCE
        miss_chance = self._chance_of_nothing(sample, claim.position, radius) if claim else 1.0
        is_expected = outlier_chance + miss_chance < 1
        chance = min(1.0, outlier_chance + miss_chance if is_expected else outlier_chance)

        if not self._counts:
            self._first_disagreement_step = sample.step
        seconds = (sample.step + 1 - self._first_disagreement_step) * self._step_seconds
        reading = sample.readings.get(self._subject)
        deviation = None
        if reading is not None:
            deviation = self._disagreement(reading, claim, radius, age_seconds, seconds)
        elif claim and is_expected:
            metres = math.dist(self._in_metres(sample.cell), claim.position[:2])
            deviation = Deviation.of(DeviationKind.NOT_SEEN, metres, seconds)
        self._remember(sample.step, reading, deviation)
        return math.log(1 - _MIXTURE_WEIGHT + (_MIXTURE_WEIGHT / chance if deviation else 0.0))

    def _find_transits(self, sample: SensorSample, claim: Claim | None) -> list[Segment] | None:
        """Locate a joining vehicle by its claim, or else by two readings that fit together."""
        if claim:
            return self._corridor.transits_from(*claim.position)
        if (reading := sample.readings.get(self._subject)) is None:
            return None
        here = self._in_metres(reading)
        earlier = self._last_sighting
        self._last_sighting = sample.step, here
        if earlier is None:
            return None
        max_metres = self._corridor.top_speed * (sample.step - earlier[0]) * self._step_seconds
        if math.dist(earlier[1], here) > max_metres + 2 * self._reading_error:
            return None
        return self._corridor.transits_from(*here, None, self._reading_error)

    def _disagreement(
        self, reading: Cell, claim: Claim | None, radius: float, age_seconds: float, seconds: float
    ) -> Deviation | None:
        x, y = self._in_metres(reading)
        if claim:
            offset = x - claim.position.x, y - claim.position.y
            if (metres := math.hypot(*offset)) > radius + self._reading_error:
                return Deviation.of(DeviationKind.SEEN_AWAY_FROM_CLAIM, metres, seconds, offset)
        if age_seconds <= self._grace_seconds or self._transits is None:
            return None
        if self._corridor.allows(x, y, self._reading_error, self._transits):
            return None
        nearest = min(self._corridor.segments, key=lambda segment: segment.offset(x, y).metres)
        metres, offset = nearest.offset(x, y)
        kind = DeviationKind.SEEN_OUTSIDE_CORRIDOR
        return Deviation.of(kind, metres, seconds, offset, nearest.leg or 0)

    def _chance_of_nothing(self, sample: SensorSample, claimed: Position, radius: float) -> float:
        """Return the greatest chance of no reading, for a vehicle within `radius` of its claim."""
        sensor = self._sensor
        width, height = map(len, sensor.grid)
        range_metres = sensor.range * self._cell_metres
        if math.dist(self._in_metres(sample.cell), claimed[:2]) > 2 * range_metres - radius:
            return 1.0
        if self._own_corridor:
            ours = _altitude_range(sample.altitude, self._own_corridor)
            theirs = _altitude_range(claimed.z, self._corridor)
            if max(ours[1] - theirs[0], theirs[1] - ours[0]) + radius > range_metres:
                return 1.0
        cells = np.rint((claimed[:2] + radius * _LATTICE) / self._cell_metres).astype(np.int64)
        if (cells < 0).any() or (cells >= (width, height)).any():
            return 1.0
        return math.exp(sensor.log_likelihood_of_nothing(sample.cell, cells).max())

    def _remember(self, step: int, reading: Cell | None, deviation: Deviation | None) -> None:
        if deviation:
            self._counts[deviation.kind] += 1
            self._latest[deviation.kind] = deviation
        elif reading is not None:
            self._counts.clear()
        self._agreements = self._agreements + 1 if reading is not None and not deviation else 0
        if self._agreements >= _AGREEMENTS_TO_BE_SEEN:
            self.seen_step = step

    def _in_metres(self, cell: Cell) -> tuple[float, float]:
        return cell[0] * self._cell_metres, cell[1] * self._cell_metres


def _altitude_range(altitude: float | None, corridor: Corridor) -> tuple[float, float]:
    """Return the altitude twice or, if it is not known, the lowest and highest of the mission."""
    return corridor.altitudes if altitude is None else (altitude, altitude)


class FlightMonitor:
    """Holds one agent's tracker and claim check of each flight, and gives each a status."""

    def __init__(self, mission: Mission, agent: int) -> None:
        spec = mission.spec
        self._mission = mission
        self._agent = agent
        self.trackers = {
            subject: CorridorTracker(corridor, spec.inference.effective_grace_seconds)
            for subject, corridor in mission.corridors.items()
        }
        self._checks = {
            subject: ClaimCheck(mission, agent, subject)
            for subject in mission.corridors
            if spec.sensor and subject != agent
        }
        self.claims: dict[int, Claim] = {}
        """Each vehicle's latest claim."""
        self.statuses: dict[int, FlightStatus] = {}
        """Each vehicle's status as the last step closed."""
        self.deviations: dict[int, Deviation] = {}
        """Why each accused vehicle is accused. These are passed on to peers."""
        self._left_corridor: dict[int, Deviation] = {}
        self._reported: dict[tuple[int, int], Deviation] = {}  # A key is a subject and a sender.
        self._sample: SensorSample | None = None
        self._unwatched: Collection[int] = ()
        self._listening_since = 0
        self._judged_from: dict[int, int] = {}
        missing_steps = math.ceil(spec.inference.effective_missing_seconds / spec.step_seconds)
        self._missing_steps = max(3, missing_steps)

    def restore(
        self, statuses: Mapping[int, FlightStatus], deviations: Mapping[int, Deviation]
    ) -> None:
        """Restore stored statuses. A vehicle that had launched may now be on any of its legs."""
        self.statuses, self.deviations = dict(statuses), dict(deviations)
        for subject, status in statuses.items():
            if status not in (FlightStatus.MISSING, FlightStatus.OFF_MISSION):
                self.trackers[subject].status_tracker.status = status

    def resume(self, step: int) -> None:
        """Carry on after a gap. Nobody goes missing for the time that this agent was down."""
        self._listening_since = step

    def reset(self, mission: Mission, subject: int, first_step: int) -> None:
        """Forget what a vehicle has done, and judge it by this mission from that step on."""
        self._mission = mission
        self._judged_from[subject] = first_step
        if (old := self.trackers.get(subject)) is None:
            return
        grace_seconds = mission.spec.inference.effective_grace_seconds
        tracker = CorridorTracker(mission.corridors[subject], grace_seconds, is_joining=True)
        tracker.status_tracker.status = old.status_tracker.status
        self.trackers[subject] = tracker
        if subject in self._checks:
            self._checks[subject] = ClaimCheck(mission, self._agent, subject, first_step)
        self._left_corridor.pop(subject, None)
        self.deviations.pop(subject, None)
        self._reported = {key: why for key, why in self._reported.items() if key[0] != subject}

    def add_claim(self, subject: int, claim: Claim) -> None:
        """Take a claim, unless it is no newer than the last or its sender is on no flight."""
        latest = self.claims.get(subject)
        tracker = self.trackers.get(subject)
        if tracker is None or (latest and claim.step <= latest.step):
            return
        self.claims[subject] = claim
        if claim.step < self._judged_from.get(subject, 0):
            return
        tracker.update(claim.step * self._mission.spec.step_seconds, claim.position)
        if tracker.deviation:
            self._left_corridor.setdefault(subject, tracker.deviation)

    def receive_claim(self, message: Message, open_step: int) -> None:
        """Take a message's claim. One from the future would shut out its sender's later ones."""
        if message.claim and message.claim.step <= open_step:
            self.add_claim(message.sender, message.claim)

    def receive_deviations(self, message: Message) -> None:
        """Keep the reasons that a peer gives for its accusations, for `explain` to quote."""
        for subject, deviation in message.deviations.items():
            self._reported[subject, message.sender] = deviation

    def close_step(
        self,
        step: int,
        own_position: Position | None,
        cell: Cell | None,
        readings: dict[int, Cell] | None,
        unwatched: Collection[int],
    ) -> LogProbs:
        """Return the step's log-likelihoods as agents × 2: if compromised, and if good.

        A peer's claim for a step arrives in the next one, so readings are scored a step late.
        """
        if own_position:
            self.add_claim(self._agent, Claim(step, own_position))
        rows = self._mission.index
        likelihoods = np.zeros((len(rows), 2))
        for subject, check in self._checks.items():
            if self._sample and subject not in self._unwatched:
                ratio = check.log_likelihood_ratio(self._sample, self.claims.get(subject))
                likelihoods[rows[subject], COMPROMISED] = ratio
        for subject in self._left_corridor:
            likelihoods[rows[subject], GOOD] = ZERO
        self._unwatched = unwatched
        self._sample = None
        if cell is not None and readings is not None:
            altitude = own_position.z if own_position else None
            self._sample = SensorSample(step, cell, altitude, readings)
        return likelihoods

    def explain(self, subject: int, grounds: Grounds) -> str:
        """Return why a vehicle has just been accused, and keep that to pass on."""
        check = self._checks.get(subject)
        own = self._left_corridor.get(subject) or (check.deviation if check else None)
        witnesses = [peer for peer in grounds.peers if (subject, peer) in self._reported]
        if own and (grounds.own_readings or not witnesses):
            self.deviations[subject] = own
            return own.describe()
        if witnesses:
            self.deviations[subject] = reported = self._reported[subject, witnesses[0]]
            return f"{reported.describe()}, according to agent {witnesses[0]}"
        return "its accusers have sent no figures"

    def update_statuses(
        self, step: int, verdicts: Mapping[int, Verdict]
    ) -> dict[int, FlightStatus]:
        """Find each vehicle's status at the end of a step, and return those that have changed."""
        changed = {}
        for subject in self.trackers:
            if verdicts[subject] == Verdict.ACCUSED:
                status = FlightStatus.OFF_MISSION
            else:
                status = self._status_of_unaccused(subject, step)
                self.deviations.pop(subject, None)
            if status != self.statuses.get(subject):
                changed[subject] = self.statuses[subject] = status
        return changed

    def _status_of_unaccused(self, subject: int, step: int) -> FlightStatus:
        tracker = self.trackers[subject]
        claim = self.claims.get(subject)
        check = self._checks.get(subject)
        contact_step = max(claim.step if claim else -1, check.seen_step if check else -1)
        was_missing = self.statuses.get(subject) == FlightStatus.MISSING
        if was_missing and contact_step <= self._listening_since:
            return FlightStatus.MISSING
        is_overdue = step - max(contact_step, self._listening_since) > self._missing_steps
        status = tracker.status_tracker.status
        if is_overdue and status != FlightStatus.LANDED:  # One that is down is turned off.
            return FlightStatus.MISSING
        if tracker.deviation and status == FlightStatus.ON_MISSION:
            return FlightStatus.RETURNING  # It has been excused, or it would be accused.
        return status
