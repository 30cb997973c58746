"""This is the baseline of `deliveries`, which runs in GrADyS-SIM's own environment.

    gradys.py NODES STEPS BYTES

Nodes that stand still and in range broadcast once a step. A listener only counts what it receives.
It prints the deliveries a second.
"""

import sys
import time

from gradysim.protocol.interface import IProtocol
from gradysim.protocol.messages.communication import BroadcastMessageCommand
from gradysim.simulator.handler.communication import CommunicationHandler
from gradysim.simulator.handler.timer import TimerHandler
from gradysim.simulator.simulation import SimulationBuilder, SimulationConfiguration

NODES, STEPS, BYTES = map(int, sys.argv[1:])
MESSAGE = "x" * BYTES


class Broadcaster(IProtocol):
    received = 0

    def initialize(self):
        self.provider.schedule_timer("step", 1)

    def handle_timer(self, timer):
        self.provider.send_communication_command(BroadcastMessageCommand(MESSAGE))
        if (now := self.provider.current_time()) < STEPS:
            self.provider.schedule_timer("step", now + 1)

    def handle_packet(self, message):
        self.received += 1

    def handle_telemetry(self, telemetry):
        pass

    def finish(self):
        pass


builder = SimulationBuilder(SimulationConfiguration(execution_logging=False))
builder.add_handler(CommunicationHandler())
builder.add_handler(TimerHandler())
nodes = [builder.add_node(Broadcaster, (0, 0, 0)) for _ in range(NODES)]
simulation = builder.build()
began = time.process_time()
simulation.start_simulation()
seconds = time.process_time() - began
received = sum(simulation.get_node(node).protocol_encapsulator.protocol.received for node in nodes)
assert received == STEPS * NODES * (NODES - 1)
print(received / seconds)
