"""The radio emulator: the truth of a scenario, the radio between its nodes, and its record.

`scenario.py`, `events.py`, `world.py` and `radio/` do no I/O, and the simulator runs them too.
`run/` writes a run's files, `web/` shows and steers a run, and `server/` connects real programs.
"""
