"""What a scenario has happen in mid-mission. An event takes effect as its step opens."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from agentd.attacks import FromStep
from agentd.documents.schema import BadKey, Table
from agentd.mission.limits import AgentId


class EventSpec(Table, frozen=True, kw_only=True):
    step: FromStep
    action: Literal["kill", "start"]
    agent: AgentId


class Outage(NamedTuple):
    """A daemon is dead from one step until another, or for good. Its vehicle flies on."""

    kill_step: int
    agent: int
    start_step: int | None = None

    def covers(self, step: int) -> bool:
        return self.kill_step <= step and (self.start_step is None or step < self.start_step)


def find_outages(events: Sequence[EventSpec]) -> list[Outage]:
    """Events of one step go in the order given. Step 0 is only the prior, so they wait for 1."""
    outages: list[Outage] = []
    dead: dict[int, int] = {}  # the step of the kill, by agent
    for n, event in sorted(enumerate(events), key=lambda numbered: numbered[1].step):
        agent, step = event.agent, max(1, event.step)
        if event.action == "kill" and agent not in dead:
            dead[agent] = step
        elif event.action == "start" and agent in dead:
            outages.append(Outage(dead.pop(agent), agent, step))
        else:
            state, other = ("dead", "start") if agent in dead else ("running", "kill")
            raise BadKey(
                ("events", n),
                f"agent {agent} is already {state} at step {event.step}; add a {other} before "
                "this, or remove it",
            )
    return _joined(outages + [Outage(step, agent) for agent, step in dead.items()])


def _joined(outages: list[Outage]) -> list[Outage]:
    """A daemon that is killed at the step at which it was started has not run at all."""
    joined: list[Outage] = []
    for outage in sorted(outages, key=lambda outage: outage.agent):
        if joined and (joined[-1].agent, joined[-1].start_step) == (outage.agent, outage.kill_step):
            outage = outage._replace(kill_step=joined.pop().kill_step)
        joined.append(outage)
    return sorted(joined, key=lambda outage: outage.kill_step)
