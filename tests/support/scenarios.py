"""Scenarios, and simulating them with the safety invariant checked at every step."""

import random
from pathlib import Path
from typing import NamedTuple, get_args

from msgspec import UNSET
from msgspec.structs import replace

from agentd.common.defaults import Attack
from agentd.common.documents import to_toml
from radio_emulator.run.formats import Record, Summary
from radio_emulator.scenario_file import load_scenario, parse_scenario
from skyjury.faults.invariants import SafetyChecker
from skyjury.options import find_scenario
from skyjury.simulator import simulate

ATTACKS = ["random", "fixed", "oppose", "silent"]
WIRE_ATTACKS = [attack for attack in get_args(Attack) if attack not in ATTACKS]
METHODS = [
    (f"inference.algorithm={algorithm}", f"inference.rule={rule}")
    for algorithm in ("sdht", "adht")
    for rule in ("min", "average")
]
COMPACT = "inference.encoding=compact"
FACTORED, WITNESS = "inference.hypotheses=factored", "inference.algorithm=witness"
OPEN = ("inference.hypotheses=open", WITNESS)
NOISY_SENSOR = ("sensor.miss=0.1", "sensor.clutter=0.02")
BAD_RADIO = ("radio.loss=0.3", "radio.duplicate=0.2", "radio.corrupt=0.1", "radio.jitter_ms=250")
WALLS = "world.obstacles=[{corners=[[4, 2], [4, 4]]}, {corners=[[6, 7], [7, 7]]}]"
MIXED_EVENTS = (
    'events=[{step=3, action="partition", groups=[[0, 1]]}, {step=9, action="heal"}, '
    '{step=12, action="jam", centre=[5, 5], radius=2.5}, {step=20, action="unjam"}, '
    '{step=22, action="move", agent=3, to=[4, 4]}, {step=26, action="release", agent=3}, '
    '{step=14, action="kill", agent=1}, {step=17, action="start", agent=1}]'
)
SHADOWS = (
    "world.cell_metres=10",
    "radio.budget={frequency_mhz=2400, tx_dbm=0, sensitivity_dbm=-90, exponent=3, shadowing_db=6}",
)
UNEQUAL_TEAM = (
    "agents.0.radio_range=6",
    "agents.2.radio_range=2",
    "agents.1.sensor_range=5",
    "agents.4.sensor_range=2",
    "agents.2.sensor_sigma=2.5",
    "sensor.observe_self=true",
    *NOISY_SENSOR,
)


def outages(*spans):
    """Return an override. A span is an agent, the step of its kill, and perhaps of its restart."""
    events = [
        f"{{agent={agent}, step={step}, action='{action}'}}"
        for agent, *steps in spans
        for step, action in zip(steps, ("kill", "start"), strict=False)
    ]
    return f"events=[{', '.join(events)}]"


def bundled(name, *overrides):
    return load_scenario(find_scenario(name), overrides)


def saved(scenario):
    """Write a scenario to a file, and return its name."""
    Path("team.toml").write_text(to_toml(scenario.to_document()))
    return "team.toml"


def random_team(seed):
    """Return five to seven agents with scattered ids, f of them compromised, on a small grid."""
    rng = random.Random(seed)
    ids, f = rng.sample(range(300), rng.randint(5, 7)), rng.randint(1, 2)

    def route():
        return [[rng.randrange(8), rng.randrange(8)] for _ in range(rng.randint(1, 3))]

    document = {
        "name": "random",
        "seed": seed,
        "steps": 40,
        "world": {"size": [8, 8]},
        "inference": {
            "f": f,
            "algorithm": rng.choice(["sdht", "adht"]),
            "rule": rng.choice(["min", "average"]),
            "prior_compromised": rng.choice([0.1, 0.5]),
        },
        "sensor": {
            "range": rng.randint(1, 4),
            "sigma": rng.choice([0.5, 2.0]),
            "miss": rng.choice([0, 0.3]),
            "clutter": rng.choice([0, 0.1]),
            "observe_self": rng.choice([True, False]),
        },
        "radio": {
            "range": rng.randint(3, 7),
            "loss": rng.choice([0, 0.3]),
            "duplicate": 0.1,
            "corrupt": rng.choice([0, 0.1]),
            "jitter_ms": rng.choice([0, 300]),
            "frame_bytes": rng.choice([300, 60000]),
        },
        "agents": [{"id": n, "route": route(), "suspect_route": route()} for n in ids],
        "adversaries": [
            {"agent": n, "attack": rng.choice(ATTACKS), "accuse": [ids[-1]]} for n in ids[:f]
        ],
    }
    document["inference"]["encoding"] = rng.choice(["exact", "compact"])
    return parse_scenario(document)


class SimulatedRun(NamedTuple):
    """A simulation's summary and all its records."""

    summary: Summary
    records: list[Record]

    def of(self, agent):
        return [record for record in self.records if record.agent == agent]


def run_scenario(scenario, *, full=False, safe=True):
    """Simulate and check safety. `safe=False` is for a team that breaks the assumptions."""
    records, safety = [], SafetyChecker(scenario)

    def keep(step_records):
        if safe:
            assert list(safety.check(step_records)) == []
        if not full:
            for record in step_records:
                record.log_local = record.log_actual = record.log_evidence = UNSET
        records.extend(step_records)

    summary = simulate(scenario, keep, full=full or safe)
    radio = summary.radio
    assert radio.offered == radio.delivered + sum(radio.dropped.values())
    return SimulatedRun(summary, records)


def unchecked_team(seed):
    """Return a random team with one traitor and steps to spare, which may not pass `check`."""
    rng, team = random.Random(f"unvetted {seed}"), random_team(seed)
    return team.with_mission(
        steps=5000,
        inference=replace(team.spec.inference, f=1),
        radio=replace(team.spec.radio, frame_bytes=60000, range=rng.randint(1, 5)),
        sensor=replace(team.spec.sensor, range=rng.randint(1, 3)),
    ).with_truth(adversaries=team.truth.adversaries[:1])
