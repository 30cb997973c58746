"""The same cores as the daemons and the emulator run, in one process and on virtual time."""

from nacl.signing import SigningKey

from agentd.attacks import make_node
from agentd.node import Node
from agentd.wire.signing import Sortie
from agentd.wire.testbed import Parcel
from radio_emulator.medium import Medium
from radio_emulator.recording.formats import Summary
from radio_emulator.recording.recorder import Recorder, StepSink
from radio_emulator.scenario import Scenario
from radio_emulator.world import World


def simulate(scenario: Scenario, sink: StepSink, *, full: bool = False) -> Summary:
    world, nodes = World(scenario), _team(scenario)
    medium = Medium.of(scenario, world)
    recorder = Recorder(scenario, world, sink, full=full)
    for node in nodes.values():
        recorder.add(node.launch())
    for step in range(1, scenario.steps + 1):
        for node in nodes.values():
            for serial, frame in enumerate(node.broadcast(step)):
                medium.transmit(node.id, Parcel(frame, step, serial))
        for delivery in medium.arrivals_in(step):
            nodes[delivery.listener].receive(delivery.data)
        for node in nodes.values():
            sensing = world.sense(node.id, step)
            recorder.add(node.update(step, sensing.position, sensing.readings))
    return recorder.summarise(medium.close())


def _team(scenario: Scenario) -> dict[int, Node]:
    mission = scenario.mission
    keys = {agent: SigningKey.generate() for agent in mission.ids}
    roster = {agent: key.verify_key for agent, key in keys.items()}
    sortie = Sortie(mission.digest, roster, start_ns=0)
    return {
        agent: make_node(mission, sortie, agent, key, scenario.orders_for(agent))
        for agent, key in keys.items()
    }
