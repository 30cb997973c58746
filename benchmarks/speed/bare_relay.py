"""This is the baseline of `relay`. Run it as `bare_relay.py PORT...`.

The program at each PORT gets a port here. What it sends there goes to every other program, from
that one's port. The ports are printed as the emulator prints them.
"""

import asyncio
import json
import socket
import sys


class Port(asyncio.DatagramProtocol):
    def __init__(self, ports, program):
        self.ports = ports
        self.program = ("127.0.0.1", program)

    def connection_made(self, transport):
        self.transport = transport
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**23)

    def datagram_received(self, data, address):
        for other in self.ports:
            if other is not self:
                other.transport.sendto(data, other.program)


async def main(programs):
    loop = asyncio.get_running_loop()
    ports = []
    for program in programs:
        ports.append(Port(ports, program))
    for port in ports:
        await loop.create_datagram_endpoint(lambda port=port: port, ("127.0.0.1", 0))
    addresses = ("{}:{}".format(*port.transport.get_extra_info("sockname")) for port in ports)
    print(json.dumps({"nodes": dict(enumerate(addresses))}), flush=True)
    await loop.create_future()


asyncio.run(main(map(int, sys.argv[1:])))
