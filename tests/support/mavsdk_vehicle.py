"""An autopilot played by MAVSDK, which shares no code with Skyjury or pymavlink.

Run it as `mavsdk_vehicle.py URL SYSTEM FILE`. It reads changes to its state as lines of JSON on
standard input, and appends each message that it receives to FILE.
"""

import json
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from mavsdk import Configuration, Mavsdk, MavsdkError
from mavsdk.plugins.mavlink_direct_server import MavlinkDirectServer
from mavsdk.plugins.telemetry_server import telemetry_server as telemetry


def main(url, system, heard):
    state = {"fix": 3, "clock_error": 0} | json.loads(sys.stdin.readline())
    sdk = Mavsdk(Configuration.create_manual(int(system), 1, True))
    sdk.add_any_connection(url)
    server, direct = (
        telemetry.TelemetryServer(sdk.server_component()),
        MavlinkDirectServer(sdk.server_component()),
    )
    log = Path(heard).open("a", buffering=1)  # noqa: SIM115

    def note(message, _):
        sender = {"system": message.system_id, "component": message.component_id}
        log.write(
            json.dumps(json.loads(message.fields_json) | sender | {"name": message.message_name})
            + "\n"
        )

    def obey():
        for line in sys.stdin:
            state.update(json.loads(line))

    direct.subscribe_message("", note)
    (orders := threading.Thread(target=obey)).start()
    while orders.is_alive():
        times, *axes = zip(*state["track"], strict=True)
        latitude, longitude, *heights = (float(np.interp(time.time(), times, a)) for a in axes)
        height = heights[0] if heights else 30
        with suppress(MavsdkError):  # Nobody has contacted it yet.
            server.publish_raw_gps(
                telemetry.RawGps(), telemetry.GpsInfo(9, telemetry.FixType(state["fix"]))
            )
            still = telemetry.VelocityNed(0, 0, 0), telemetry.Heading(0)
            server.publish_position(telemetry.Position(latitude, longitude, height, height), *still)
            if state["clock_error"] is not None:
                server.publish_unix_epoch_time(round((time.time() + state["clock_error"]) * 1e6))
        time.sleep(0.04)


if __name__ == "__main__":
    main(*sys.argv[1:])
