#!/usr/bin/env python3
"""Give a ranging radio's measurements to this vehicle's daemon.

    ranging_radio.py [HOST:PORT] < /dev/ttyACM1

Each line of the input is a peer's agent id and a range in metres, as in `2,41.7`. Change `parse`
to suit what your radio prints. The daemon must get the vehicle's position too, from its autopilot
or from another program. See docs/reference/http.md.
"""

import json
import sys
import time
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

OPENER = build_opener(ProxyHandler({}))  # The daemon is on this machine, so no proxy may be used.


def parse(line):
    """Return the agent and the metres in a line. Raise ValueError for any other line."""
    agent, metres = line.split(b",")
    return int(agent), float(metres)


def post(daemon, agent, metres):
    body = {"readings": {agent: {"range_metres": metres}}, "time": time.time()}
    headers = {"Content-Type": "application/json"}
    request = Request(f"http://{daemon}/sensing", json.dumps(body).encode(), headers)
    OPENER.open(request, timeout=1).close()


def main(daemon="127.0.0.1:7402"):
    for line in sys.stdin.buffer:
        try:
            post(daemon, *parse(line))
        except HTTPError as refusal:
            print(f"the daemon refused {line!r}: {json.load(refusal)}", file=sys.stderr)
        except OSError as error:  # It may be restarting, so carry on.
            print(f"cannot reach the daemon: {error}", file=sys.stderr)
        except ValueError:
            print(f"skipped {line!r}", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
