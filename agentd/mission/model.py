"""A mission as the inference sees it: the grid turned into priors, likelihoods and sources."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import msgspec
import numpy as np

from agentd.cells import Box, Cell, Cells, Readings
from agentd.documents.schema import to_document
from agentd.inference.beliefs import Logs, Mask
from agentd.inference.hypotheses import JointHypotheses
from agentd.mission.routes import Route
from agentd.mission.sensor import Sensor
from agentd.mission.sources import is_source
from agentd.mission.spec import AgentSpec, MissionSpec


@dataclass(frozen=True)
class Vehicle:
    planned: Route
    suspect: Route
    sensor: Sensor
    radio_range: int


class Mission:
    """Agents are named by id. In every array they stand in order of id, at `index[id]`."""

    def __init__(self, spec: MissionSpec) -> None:
        agents = tuple(sorted(spec.agents, key=lambda agent: agent.id))
        self.spec = msgspec.structs.replace(spec, agents=agents)
        self.vehicles = {agent.id: _vehicle(spec, agent) for agent in agents}
        self.ids = tuple(self.vehicles)
        self.index = {agent: n for n, agent in enumerate(self.ids)}
        self.hypotheses = JointHypotheses(len(agents))
        self.step_ns = round(spec.step_seconds * 1e9)
        self._cells = lru_cache(maxsize=1)(self._locate)  # simulated nodes share one mission

    @cached_property
    def digest(self) -> bytes:
        """The mission's identity. Defaults are left out, so a new optional key does not move it."""
        document = to_document(self.spec, defaults=False)
        return hashlib.sha256(msgspec.json.encode(document, order="sorted")).digest()

    @cached_property
    def prior_statuses(self) -> Logs:
        compromised = self.spec.inference.prior_compromised
        return np.tile([math.log(compromised), math.log1p(-compromised)], (len(self.ids), 1))

    @cached_property
    def sources(self) -> Mask:
        """Observers × subjects: whether the one is a source for the other."""
        return np.array([[self._is_source(i, j) for j in self.ids] for i in self.ids])

    def watches(self, observer: int, subject: int) -> bool:
        return observer != subject or self.spec.sensor.observe_self

    def log_likelihoods(self, observer: int, step: int, position: Cell, readings: Readings) -> Logs:
        """Of the reading of each agent, were that agent compromised and were it good."""
        sensor, cells = self.vehicles[observer].sensor, self._cells(step)
        logs = sensor.log_likelihood_of_nothing(position, cells)
        for subject, reading in readings.items():
            row = self.index[subject]
            logs[row] = [
                sensor.log_likelihood(position, reading, (x, y)) for x, y in cells[row].tolist()
            ]
        if not self.watches(observer, observer):
            logs[self.index[observer]] = 0.0
        return logs

    def _locate(self, step: int) -> Cells:
        return np.array([[v.suspect.at(step), v.planned.at(step)] for v in self.vehicles.values()])

    def _is_source(self, observer: int, subject: int) -> bool:
        ours, theirs = self.vehicles[observer], self.vehicles[subject]
        return self.watches(observer, subject) and is_source(
            ours.planned, ours.sensor.range, theirs.planned, theirs.suspect
        )


def _vehicle(spec: MissionSpec, agent: AgentSpec) -> Vehicle:
    start = agent.start or agent.route[0]
    width, height = spec.world.size
    sensor = Sensor(
        grid=Box(range(width), range(height)),
        range=spec.sensor.range if agent.sensor_range is None else agent.sensor_range,
        sigma=spec.sensor.sigma if agent.sensor_sigma is None else agent.sensor_sigma,
        miss=spec.sensor.miss,
        clutter=spec.sensor.clutter,
    )
    radio_range = spec.radio.range if agent.radio_range is None else agent.radio_range
    return Vehicle(
        Route(start, agent.route), Route(start, agent.suspect_route), sensor, radio_range
    )
