"""An autopilot's position and time, over MAVLink. See docs/reference/hardware.md.

Start with `autopilot`. Only `source` can be imported without the extra.
"""
