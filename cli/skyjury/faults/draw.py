"""From a seed to a team, and all that will go wrong for it."""

import copy
import math
import random
from dataclasses import dataclass
from typing import get_args

from msgspec.structs import replace

from agentd.basics.defaults import Attack
from agentd.documents.schema import Document, build
from agentd.wire.frames import smallest_frame_bytes
from radio_emulator.scenario import Scenario
from skyjury.faults.disks import Damage
from skyjury.faults.flights import draw_team_on_flights, with_flight_events
from skyjury.faults.orders import with_orders
from skyjury.faults.teams import STEP_LIMIT, add_outsider, draw_team
from skyjury.planning.conditions import check
from skyjury.planning.finding import Outcome

MOST_LOSS = 0.3
_FLIGHTS_EVERY = 7  # This shares no factor with the number of attacks, so each meets flights.


@dataclass(frozen=True)
class Ordeal:
    scenario: Scenario
    calm_step: int
    """As it opens, the radio becomes clean and everyone is restarted. Traitors go on attacking."""
    damage: dict[tuple[int, int], Damage]
    """What has become of an agent's state when it is started, by step and agent."""
    passes_check: bool


def draw_ordeal(seed: int) -> Ordeal:
    rng = random.Random(seed)
    if seed % _FLIGHTS_EVERY == _FLIGHTS_EVERY - 1:
        calm_step, team = rng.choice([20, 30, 40]), draw_team_on_flights(rng)
    else:
        calm_step, team = rng.choice([4, 6, 8, 10, 12, 20]), draw_team(rng)
    team |= {"name": "faults", "seed": seed, "adversaries": _adversaries(rng, seed, team)}
    if team["inference"]["accept"] == "contacts" and team["adversaries"] and rng.random() < 0.7:
        team = _with_a_key_too_many(rng, team)
    team["events"] = [e for agent in team["agents"] for e in _crashes(rng, agent["id"], calm_step)]
    scenario = build(Scenario, team)
    scenario = replace(scenario, radio=replace(scenario.radio, **_radio_faults(rng, scenario)))
    passes_check = check(scenario).outcome == Outcome.PASS
    if scenario.has_flights:
        scenario = with_flight_events(rng, scenario, calm_step)
    elif (
        not passes_check or scenario.inference.hypotheses in ("open", "named")
    ) and rng.random() < 0.5:
        # No suspect route describes a traitor that turns late. That voids convergence, not safety.
        late = (replace(a, from_step=rng.randrange(calm_step)) for a in scenario.adversaries)
        scenario = replace(scenario, adversaries=tuple(late))
    damage = {
        (start_step, agent): rng.choice(list(Damage)) if rng.random() < 0.5 else Damage.NONE
        for _, agent, start_step in scenario.outages
        if start_step is not None
    }
    return Ordeal(with_orders(scenario, calm_step), calm_step, damage, passes_check)


def _adversaries(rng: random.Random, seed: int, team: Document) -> list[Document]:
    """Mostly all that f allows, and often in league: that is when a rule has nothing to spare."""
    ids, f = [agent["id"] for agent in team["agents"]], team["inference"]["f"]
    # The last is the likeliest to need its peers, and is of most interest while it is good.
    candidates = ids[:-1] if rng.random() < 0.8 else ids
    traitors = rng.sample(candidates, f if rng.random() < 0.9 else rng.randint(0, f))
    attacks, framed = get_args(Attack), rng.sample(ids, rng.randint(0, 2))
    lead = attacks[seed % len(attacks)]  # in turn, so that even a few seeds have them all
    chosen = [lead, *(rng.choice([lead, rng.choice(attacks)]) for _ in traitors[1:])]
    problem = team.get("problem")
    lie = {"claim": rng.choice(problem["hypotheses"])} if problem else {"accuse": framed}
    return [
        {"agent": j, "attack": attack, **lie} for j, attack in zip(traitors, chosen, strict=False)
    ]


def _with_a_key_too_many(rng: random.Random, team: Document) -> Document:
    """A traitor beyond f lends its key to another, unless some agent would rightly accept both."""
    larger = copy.deepcopy(team)
    larger["adversaries"][0]["attack"] = "wormhole"
    larger["adversaries"].append({"agent": add_outsider(rng, larger), "attack": "wormhole"})
    scenario = build(Scenario, larger)
    traitors = scenario.compromised_at(0)
    liars = (scenario.mission.contacts_of(agent) & traitors for agent in scenario.good_agents)
    return larger if all(len(among) <= scenario.inference.f for among in liars) else team


def _crashes(rng: random.Random, agent: int, calm_step: int) -> list[Document]:
    outages, step = [], 0
    while (step := step + 1 + int(rng.expovariate(1 / calm_step))) < calm_step:
        start_step = min(calm_step, step + rng.choice([0, 0, 1, 2, 5, 10]))
        outages.append((step, start_step))
        step = start_step
    return [
        {"step": step, "action": action, "agent": agent}
        for outage in [*outages, (calm_step, calm_step)]
        for step, action in zip(outage, ("kill", "start"), strict=True)
    ]


def _radio_faults(rng: random.Random, scenario: Scenario) -> Document:
    def up_to(most: float) -> float:
        return rng.choice([0.0, round(rng.uniform(0, most), 3), most])

    mission, step_ms = scenario.mission, scenario.step_seconds * 1000
    chunk_bytes = math.ceil(mission.payload_bytes / rng.choice([1, 1, 1, 2, 4]))
    return {
        "frame_bytes": smallest_frame_bytes(max(mission.ids), STEP_LIMIT) + chunk_bytes,
        "loss": up_to(MOST_LOSS),
        "duplicate": up_to(0.3),
        "corrupt": up_to(0.1),
        "delay_ms": up_to(step_ms / 2),
        "jitter_ms": up_to(4 * step_ms),
    }
