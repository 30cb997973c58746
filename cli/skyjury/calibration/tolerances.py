"""Tolerances and the length of a block, fitted so that the residual test's assumption holds.

The test assumes that an honest pair's block exceeds the tolerance with a chance of at most p,
whatever came before. Real errors are of two kinds, and each breaks that in its own way.

*Ordinary* errors, such as noise, bias and GPS drift, change slowly, so a block that exceeds is
followed by more. The tolerance must put them out of reach. It is a multiple of their 95th
percentile, in whichever pair or vehicle that is largest, and a larger multiple if they last.

*Outliers*, such as readings of the wrong vehicle, are too large for any useful tolerance, and are
left out of it. The block is made so long that one which exceeds says next to nothing of the next.
A heavy tail lies between the two kinds, and both widens the tolerance and lengthens the block.

Last, the recording is played to the test itself, which must stay far from an accusation.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from agentd.agent.residual_check import (
    HONEST_CHANCE,
    Residual,
    ResidualTest,
    ResidualTests,
    median_residual,
)
from agentd.common.errors import InputError
from agentd.mission.model import Mission
from agentd.mission.sensors import SensorSpec
from skyjury.calibration.playback import Pair, Residuals, in_blocks
from skyjury.terminal.text import format_duration

MIN_SECONDS, MIN_BLOCKS = 60, 120
"""A recording needs readings over this long, and this many blocks from the whole team."""

# These multiply a 95th percentile. For a normal error they give three standard deviations if it
# changes from block to block, and five or six if it lasts.
_MARGIN, _LASTING_MARGIN = 1.5, 2.2
_PEAK_MARGIN = 1.75  # This multiplies the highest level that lasted, which shows a heavy tail.
_LASTING_BLOCKS = 3  # This many in a row are half of an accusation.
_BLOCKS_FOR_A_PERCENTILE = 60  # Of fewer, the largest may well be below the 95th percentile.
_BLOCKS_FOR_A_MEDIAN = 15
_OUTLIER_MEDIANS = 8.0  # For a normal error, this many medians are 5.4 standard deviations.
_CLEARLY = 1.5  # Residuals that are this many times others are clearly larger.
_MIN_METRES = 0.01  # Claims are sent to about this precision.
_MAX_PER_METRE = 0.9
_MISMATCH_SHARE = 1 / 3  # No working sensor is usually out by this share of the distance.
_MAX_USUAL_METRES = 20.0  # Two ordinary GPS receivers are not usually out by this much.

_TAIL_LEAST = 0.1  # An error below this share of its tolerance is harmless, however long it lasts.
_MAX_BLOCK_SECONDS = 60
_MIN_BLOCKS_OF_A_PAIR = 6  # The recording must be as long as this many blocks.
_MAX_SHARE_OF_ACCUSATION = 0.5

# A vehicle is suspect if, for this long, its residuals are so many times the rest of the team's.
_SUSPECT_SECONDS, _SUSPECT_BLOCKS, _SUSPECT_MEDIANS = 20.0, 20, 6.0

Floats = NDArray[np.float64]


class Tolerance(NamedTuple):
    metres: float
    per_metre: float = 0.0

    def at(self, distance_metres: float) -> float:
        return self.metres + self.per_metre * distance_metres

    def set_in(self, sensor: SensorSpec) -> SensorSpec:
        return replace(sensor, tolerance_metres=self.metres, tolerance_per_metre=self.per_metre)


class Blocks(NamedTuple):
    """The median residuals of some blocks, as columns, in order of pair and then of time."""

    observers: NDArray[np.int64]
    subjects: NDArray[np.int64]
    seconds: Floats
    metres: Floats
    distances: Floats

    @classmethod
    def of(cls, residuals: Residuals, sensor: SensorSpec, block_seconds: float) -> "Blocks":
        flat = Tolerance(0.0).set_in(sensor)
        rows = [
            (*pair, *median_residual(block, flat)[:3])
            for pair, each in residuals.items()
            for block in in_blocks(each, block_seconds)
        ]
        observers, subjects, *rest = np.array(rows, dtype=np.float64).reshape(-1, 5).T
        return cls(observers.astype(np.int64), subjects.astype(np.int64), *rest)

    @property
    def size(self) -> int:
        return len(self.metres)

    def where(self, chosen: NDArray[np.bool_] | NDArray[np.intp] | slice) -> "Blocks":
        return Blocks(*(column[chosen] for column in self))  # type: ignore[arg-type]

    def by(self, observers: Collection[int]) -> "Blocks":
        return self.where(np.isin(self.observers, list(observers)))

    @property
    def pairs(self) -> NDArray[np.int64]:
        """A number for each block's pair."""
        return self.observers * 2**31 + self.subjects


class LastingError(NamedTuple):
    """A run of one pair's blocks that were all unusually far off."""

    pair: Pair
    from_seconds: float
    blocks: int
    metres: float


class SensorFit(NamedTuple):
    """What was fitted, and the blocks of the shortest length, to which it was fitted."""

    blocks: Blocks
    tolerances: dict[int, Tolerance]
    """The tolerance of each agent whose kind of sensor gave enough readings."""
    block_seconds: float
    share_of_accusation: float
    """How far the recording took any pair's test towards an accusation, from 0 to 1."""
    lasting_error: LastingError | None
    """The longest one, if any lasted for more than a block."""


def fit_sensors(mission: Mission, residuals: Residuals, trusted: Collection[int] = ()) -> SensorFit:
    """Raise InputError if the recording is too short, or if it does not seem to be honest."""
    any_sensor = mission.sensor_specs[min(mission.relative_sensors)]
    shortest = any_sensor.effective_block_seconds(mission.spec.step_seconds)
    blocks = Blocks.of(residuals, any_sensor, shortest)
    _check_length(blocks, shortest)
    kinds = defaultdict(list)
    for agent in mission.relative_sensors:
        kinds[mission.sensor_specs[agent].model_name].append(agent)
    tolerances: dict[int, Tolerance] = {}
    for agents in kinds.values():
        if (own := blocks.by(agents)).size >= _BLOCKS_FOR_A_PERCENTILE:
            _check_honesty(own, set(mission.ids) - set(trusted))
            if not trusted:
                _check_match(own)
            tolerances |= _fit_kind(own, agents)
    if not tolerances:
        raise InputError(
            f"no kind of sensor has the {_BLOCKS_FOR_A_PERCENTILE} blocks of readings that it "
            "needs; record for longer"
        )
    fitted = {pair: each for pair, each in residuals.items() if pair.observer in tolerances}
    own = blocks.by(tolerances)
    limits = np.array(
        [tolerances[j].at(d) for j, d in zip(own.observers, own.distances, strict=True)]
    )
    scaled = own._replace(metres=own.metres / limits)
    block_seconds, share = _fit_block(mission, fitted, scaled, tolerances, shortest)
    tail = _longest_in_tail(scaled)
    lasting_error = None
    if len(tail) > 1:
        pair = Pair(int(own.observers[tail[0]]), int(own.subjects[tail[0]]))
        metres = float(np.median(own.metres[tail]))
        lasting_error = LastingError(pair, float(own.seconds[tail[0]]), len(tail), metres)
    return SensorFit(blocks, tolerances, block_seconds, share, lasting_error)


def describe_mismatch(blocks: Blocks) -> str | None:
    """Say so if the readings have little to do with the tracks, as they do in the wrong units.

    That is not always a mistake, since vehicles may be hardly further apart than their GPS is out.
    """
    usual, distance = float(np.median(blocks.metres)), float(np.median(blocks.distances))
    if usual <= _MISMATCH_SHARE * distance:
        return None
    return (
        f"the usual residual is {usual:,.2f} m, between vehicles only {distance:,.1f} m apart; "
        "check the recording's clocks and ids, that its units are metres and degrees, and that "
        "bearings are from north, clockwise"
    )


def _check_match(blocks: Blocks) -> None:
    """Refuse a mismatch that no GPS explains. A GPS error also adds to the claimed distance."""
    most_metres = min(_MAX_USUAL_METRES, _CLEARLY * float(np.median(blocks.distances)))
    if np.median(blocks.metres) > most_metres and (mismatch := describe_mismatch(blocks)):
        raise InputError(mismatch)


def _check_length(blocks: Blocks, block_seconds: float) -> None:
    if not blocks.size:
        raise InputError(
            "no reading is from a time at which both of its vehicles have tracks without a gap; "
            "see that the files are of one recording, and that each track has a fix in every step"
        )
    seconds = float(np.ptp(blocks.seconds)) + block_seconds
    needed = max(MIN_SECONDS, seconds * MIN_BLOCKS / blocks.size)
    if seconds < needed:
        raise InputError(
            f"the recording is too short to tell: it has {blocks.size:,} blocks of readings over "
            f"{seconds:,.0f} s, and needs {MIN_BLOCKS} over at least {MIN_SECONDS} s; record "
            f"about {math.ceil(needed - seconds):,} s more"
        )


def _check_honesty(blocks: Blocks, agents: Collection[int]) -> None:
    """Refuse a recording in which one vehicle disagrees with peers that agree with each other."""
    suspects = []
    for agent in sorted(agents):
        is_its_own = (blocks.observers == agent) | (blocks.subjects == agent)
        rest = blocks.where(~is_its_own)
        if rest.size < _BLOCKS_FOR_A_MEDIAN:
            continue
        usual = max(_MIN_METRES, float(np.median(rest.metres)))
        limit = max(_SUSPECT_MEDIANS * usual, 2 * _percentile(_ordinary(rest).metres))
        if off := list(_stretches_off(blocks.where(is_its_own), agent, limit)):
            metres = float(np.median([np.median(each.metres) for each in off]))
            suspects.append((len(off) * metres / usual, agent, metres, off[0].seconds[0], usual))
    if suspects:
        _, agent, metres, seconds, usual = max(suspects)
        raise InputError(
            f"the recording does not look honest: from about {format_duration(seconds)}, agent "
            f"{agent}'s track is {metres:,.2f} m from what is measured, while its peers agree with "
            f"each other to {usual:,.2f} m; check that track and its clock or, if its navigation "
            f"is really that poor, add --trust {agent}"
        )


def _stretches_off(blocks: Blocks, agent: int, limit: float) -> Iterator[Blocks]:
    """Yield the blocks over the limit, for each stretch of time in which an agent is mostly so.

    Two observers must find that, and its peers' readings of it must be among them. Otherwise the
    fault is only that of one sensor, which can be given a tolerance to suit.
    """
    blocks = blocks.where(blocks.seconds.argsort())
    start = end = 0
    while end < blocks.size:
        later = int(blocks.seconds.searchsorted(blocks.seconds[start] + _SUSPECT_SECONDS))
        end = max(start + _SUSPECT_BLOCKS, later)
        stretch = blocks.where(slice(start, end))
        off = stretch.where(stretch.metres > limit)
        of_it, off_of_it = ((each.subjects == agent).sum() for each in (stretch, off))
        _, counts = np.unique(off.observers, return_counts=True)
        is_mostly_off = 2 * off.size > stretch.size and 2 * off_of_it > of_it
        if is_mostly_off and (counts >= _SUSPECT_BLOCKS // 5).sum() >= 2:
            yield off
        start += (end - start) // 4


def _fit_kind(blocks: Blocks, agents: Sequence[int]) -> dict[int, Tolerance]:
    """Fit one kind of sensor. Its carriers share a tolerance, unless one is clearly worse."""
    shape = _growth(_ordinary(blocks))
    scaled = _ordinary(
        blocks._replace(metres=blocks.metres / (shape.metres + shape.per_metre * blocks.distances))
    )
    levels = {
        agent: _percentile(own.metres)
        for agent in agents
        if (own := scaled.by([agent])).size >= _BLOCKS_FOR_A_MEDIAN
    }
    usual = sorted(levels.values())[(len(levels) - 1) // 2] if levels else math.inf
    worse = [agent for agent, level in levels.items() if level > _CLEARLY * usual]
    shared = _scale(scaled.by(set(agents) - set(worse)))
    scales = {agent: max(shared, _scale(scaled.by([agent]))) for agent in worse}
    widest = max([shared, *scales.values()])
    # Nothing shows that a sensor with few readings is better than the worst of its kind.
    scales = {agent: shared if agent in levels else widest for agent in agents} | scales
    return {
        agent: Tolerance(
            round_up(max(2 * _MIN_METRES, scale * shape.metres)),
            min(_MAX_PER_METRE, round_up(scale * shape.per_metre)),
        )
        for agent, scale in scales.items()
    }


def _ordinary(blocks: Blocks) -> Blocks:
    """Leave out the blocks that are outliers for the team, the observer and the pair alike."""
    usual = np.full(blocks.size, np.median(blocks.metres))
    for group in _groups(blocks.observers, blocks.pairs, least=_BLOCKS_FOR_A_MEDIAN):
        usual[group] = np.maximum(usual[group], np.median(blocks.metres[group]))
    return blocks.where(blocks.metres <= _OUTLIER_MEDIANS * np.maximum(usual, _MIN_METRES))


def _groups(*keys: NDArray[np.int64], least: int) -> Iterator[NDArray[np.intp]]:
    """Yield the indices of the blocks that share a value of any one key, if there are enough."""
    for key in keys:
        order = key.argsort(kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(key[order])) + 1)
        yield from (group for group in groups if len(group) >= least)


def _growth(blocks: Blocks) -> Tolerance:
    """Return a line that is in proportion to the residuals, which is flat unless they grow."""
    thirds = np.array_split(blocks.distances.argsort(), 3)
    if len(thirds[-1]) < _BLOCKS_FOR_A_PERCENTILE:
        return Tolerance(1.0)
    near, middle, far = (_percentile(blocks.metres[third]) for third in thirds)
    nearer, _, further = (float(np.median(blocks.distances[third])) for third in thirds)
    if not (far > _CLEARLY * near > 0 and far > middle and further > _CLEARLY * nearer):
        return Tolerance(1.0)
    # The distances are claimed ones, so errors of their own size only seem to grow with them.
    if far > _MISMATCH_SHARE * further:
        return Tolerance(1.0)
    # Part of any error, such as that of the navigation, is there at no distance at all.
    metres = max(near / 2, near - nearer * (far - near) / (further - nearer))
    return Tolerance(1.0, (far - metres) / further / metres)


def _scale(blocks: Blocks) -> float:
    """Return a tolerance that is above these blocks, and far above any level that lasts in them."""
    # A 95th percentile of n independent values has a standard error of about 1 / √n of itself.
    doubt = 1 + 2 / math.sqrt(_independent_blocks(blocks))
    ahead = _LASTING_BLOCKS - 1
    starts = np.flatnonzero(blocks.pairs[:-ahead] == blocks.pairs[ahead:])
    levels = blocks.metres[starts[:, np.newaxis] + np.arange(_LASTING_BLOCKS)].min(axis=1)
    lasting = blocks.where(starts)._replace(metres=levels) if starts.size else blocks
    return max(
        _MARGIN * _worst_level(blocks),
        _LASTING_MARGIN * doubt * _worst_level(lasting),
        _PEAK_MARGIN * float(lasting.metres.max()),
    )


def _worst_level(blocks: Blocks) -> float:
    """Return the largest 95th percentile of any pair or vehicle, or the median of a small one."""
    keys = blocks.observers, blocks.subjects, blocks.pairs
    large = _groups(*keys, least=_BLOCKS_FOR_A_PERCENTILE)
    small = _groups(*keys, least=_BLOCKS_FOR_A_MEDIAN)
    levels = [_percentile(blocks.metres[group]) for group in large]
    levels += [float(np.median(blocks.metres[group])) for group in small]
    return max([_percentile(blocks.metres), *levels])


def _independent_blocks(blocks: Blocks) -> float:
    """Return how many independent blocks these are worth, given how like each is to the next."""
    centred = blocks.metres - blocks.metres.mean()
    changes = np.diff(centred)[np.diff(blocks.pairs) == 0]
    if not (changes.size and centred.any()):
        return blocks.size
    correlation = max(0.0, 1 - np.mean(changes**2) / (2 * np.mean(centred**2)))
    pairs = len(np.unique(blocks.pairs))
    return max(pairs, blocks.size * float((1 - correlation) / (1 + correlation)))


def _percentile(values: Floats) -> float:
    return float(np.quantile(values, 1 - HONEST_CHANCE))


def round_up(value: float) -> float:
    """Round up to two significant figures."""
    if value <= 0:
        return 0.0
    digits = 1 - math.floor(math.log10(value))
    return float(round(math.ceil(round(value * 10**digits, 6)) / 10**digits, digits))


def _fit_block(
    mission: Mission,
    residuals: Residuals,
    scaled: Blocks,
    tolerances: Mapping[int, Tolerance],
    shortest: float,
) -> tuple[float, float]:
    """Return the shortest safe block, and how near to an accusation the recording comes with it.

    Here and below, the `scaled` blocks' residuals are multiples of their tolerances.
    """
    sensors = {
        agent: each.set_in(mission.sensor_specs[agent]) for agent, each in tolerances.items()
    }
    seconds = float(np.ptp(scaled.seconds))
    longest = max(shortest, min(_MAX_BLOCK_SECONDS, seconds / _MIN_BLOCKS_OF_A_PAIR))
    needed = max(_memory_seconds(scaled), _seconds_to_outlast_tail(scaled))
    multiple = max(1, round(min(longest, needed) / shortest))
    while True:
        block_seconds = round(multiple * shortest, 6)
        replays = [
            _replay(mission, pair, in_blocks(each, block_seconds), sensors[pair.observer])
            for pair, each in residuals.items()
        ]
        worst = max(replays)
        is_rare = sum(r.exceeding for r in replays) <= HONEST_CHANCE * sum(
            r.blocks for r in replays
        )
        if is_rare and worst.share_of_accusation <= _MAX_SHARE_OF_ACCUSATION:
            return block_seconds, worst.share_of_accusation
        if block_seconds >= longest:
            observer, subject = worst.pair
            raise InputError(
                f"agent {observer}'s readings of agent {subject} are {worst.median.metres:,.2f} m "
                f"from their tracks around {format_duration(worst.median.seconds)}, for too long "
                f"or too often for blocks of {block_seconds:g} s to allow; check that both were "
                "honest then and, if they were, record for at least twice as long"
            )
        multiple = min(math.ceil(multiple * 1.5), math.ceil(longest / shortest))


def _memory_seconds(scaled: Blocks) -> float:
    """Return the time after which an outlier goes on with a chance of only p.

    The chance that one goes on into the next block is measured, and taken to hold for each block.
    """
    runs = _runs_over(scaled, 1.0)
    exceeding = sum(map(len, runs))
    if not (going_on := exceeding - len(runs)):
        return 0.0
    return _interval(scaled) * math.log(HONEST_CHANCE) / math.log(going_on / exceeding)


def _seconds_to_outlast_tail(scaled: Blocks) -> float:
    """Return a block so long that no error of the recording's tail fills half an accusation.

    Such an error may have stayed within the tolerance. If the tail is heavy, the next one will not.
    """
    longest = len(_longest_in_tail(scaled)) + 1  # It began and ended between two blocks.
    multiple = longest // _LASTING_BLOCKS + 1
    return _interval(scaled) * multiple if multiple > 1 else 0.0


def _longest_in_tail(scaled: Blocks) -> list[int]:
    """Return the indices of the longest run of blocks that are well above the usual ones."""
    level = max(_TAIL_LEAST, _MARGIN * _percentile(_ordinary(scaled).metres))
    return max(_runs_over(scaled, level), key=len, default=[])


def _runs_over(blocks: Blocks, level: float) -> list[list[int]]:
    """Return the indices of each run of one pair's blocks that are over a level."""
    over = np.flatnonzero(blocks.metres > level)
    breaks = np.flatnonzero((np.diff(over) > 1) | (np.diff(blocks.pairs[over]) != 0))
    return [run.tolist() for run in np.split(over, breaks + 1) if run.size]


def _interval(blocks: Blocks) -> float:
    """Return the usual time from a pair's block to its next."""
    return float(np.median(np.diff(blocks.seconds)[np.diff(blocks.pairs) == 0]))


class _Replay(NamedTuple):
    """How one pair's test went on the recording."""

    share_of_accusation: float
    pair: Pair
    median: Residual
    """The residual with which it came nearest to an accusation."""
    blocks: int
    exceeding: int


def _replay(
    mission: Mission, pair: Pair, blocks: Sequence[list[Residual]], sensor: SensorSpec
) -> _Replay:
    tests = ResidualTests()
    start = ResidualTest().log_next_floor
    worst, exceeding = (0.0, blocks[0][0]), 0
    for block in blocks:
        if median := tests.update(block, sensor):
            exceeding += 1
            share = (tests.precise.log_odds - start) / (-mission.problem.log_threshold - start)
            worst = max(worst, (share, median))
    return _Replay(worst[0], pair, worst[1], len(blocks), exceeding)
