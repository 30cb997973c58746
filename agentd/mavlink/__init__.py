"""Where a vehicle's position comes from: its autopilot over MAVLink, or a recorded flight.

Start with `autopilot` for a live vehicle, and `recordings` for the track and the mission of a
recorded one. `source`, `autopilot_log` and `recordings` can be imported without the `mavlink`
extra. The manual's page is docs/reference/hardware.md.
"""
