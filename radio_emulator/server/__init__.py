"""The emulator as a program: one core, in `emulator.py`, with two front ends.

`plain_udp.py` carries the datagrams of any UDP program, between the nodes of `network.py`.
`daemons.py` runs a scenario for Skyjury's daemons, which join through `connections.py`, take part
in a run through `session.py`, and are stepped by one of the `clocks.py`.
"""
