"""Where a vehicle's position comes from: its autopilot over MAVLink, or a recorded flight.

Start with `autopilot` for a live vehicle, `tracks` for a recorded one, and `logs` for the mission
in a log. `source`, `tracks` and `logs` can be imported without the `mavlink` extra. The manual's
page is docs/reference/hardware.md.
"""
