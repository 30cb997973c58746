"""What seeds have exercised, so that a run with no violation says how much it means."""

from collections import Counter, defaultdict

from agentd.wire.frames import count_fragments
from radio_emulator.recording.formats import Summary
from skyjury.faults.draw import Ordeal

Feature = tuple[str, str]
"""A heading, and what is counted under it."""

PASSING = "check", "pass"
RELIANT = "check", "pass with a good agent that needs its peers"


def drawn(ordeal: Ordeal) -> Counter[Feature]:
    scenario, mission = ordeal.scenario, ordeal.scenario.mission
    inference, good = scenario.inference, [mission.index[i] for i in scenario.good_agents]
    features = Counter(
        [
            PASSING if ordeal.passes_check else ("check", "fail"),
            ("agents", str(len(mission.ids))),
            ("f", str(inference.f)),
            ("method", f"{inference.algorithm} {inference.rule}"),
            ("hypotheses", inference.hypotheses),
            ("accept", inference.accept),
            ("links", "by schedule" if mission.schedule else "by range"),
            ("encoding", inference.encoding),
            ("messages", "in fragments" if _fragments(ordeal) else "whole"),
            *(("traitors", adversary.attack) for adversary in scenario.adversaries),
            *(("orders", event.action) for event in scenario.events if event.is_order),
            *(("orders", "handed to one") for event in scenario.events if event.via is not None),
            *(("state at a start", damage.value) for damage in ordeal.damage.values()),
        ]
    )
    features[RELIANT] = int(ordeal.passes_check and not mission.source_sets[good].all())
    if scenario.has_flights:
        features["flights", "with a sensor" if scenario.sensor else "with radios alone"] = 1
    features["traitors", "beyond f"] = max(0, len(scenario.adversaries) - inference.f)
    features["traitors", "turning late"] = sum(a.from_step > 0 for a in scenario.adversaries)
    for kill_step, agent, start_step in scenario.outages:
        if kill_step < ordeal.calm_step:
            features["crashes", "good" if agent in scenario.good_agents else "traitor"] += 1
            features["crashes", "restarted at once"] += kill_step == start_step
    return features


def happened(summary: Summary) -> Counter[Feature]:
    radio, features = summary.radio, Counter[Feature]()
    features["frames", "delivered"] = radio.delivered
    features["frames", "lost"] = radio.dropped["loss"]
    features["frames", "duplicated"] = radio.duplicated
    features["frames", "corrupted"] = radio.corrupted
    for agent in summary.agents:
        features["updates", "in case one"] += agent.case_one_updates
        features.update({("rejected", reason): n for reason, n in agent.rejected.items()})
    return features


def describe(features: Counter[Feature]) -> list[str]:
    """A line for each heading."""
    counts: dict[str, list[str]] = defaultdict(list)
    for (heading, name), count in sorted(features.items()):
        counts[heading].append(f"{name}: {count:,}")
    width = max(map(len, counts), default=0)
    return [f"  {heading:<{width}}  {'; '.join(parts)}" for heading, parts in counts.items()]


def _fragments(ordeal: Ordeal) -> int:
    """In a message of the first step."""
    scenario, mission = ordeal.scenario, ordeal.scenario.mission
    frame_bytes = scenario.radio.largest_frame_bytes
    return count_fragments(mission.payload_bytes, max(mission.ids), 0, frame_bytes)
