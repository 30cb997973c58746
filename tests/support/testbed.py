"""Real emulators and daemons that a test starts, and a client of the emulator's control API."""

import json
import os
import re
import shutil
import socket
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import urlencode

import pytest
import tomli_w

from agentd.common.documents import to_toml
from skyjury.cluster.team import RunOptions, TeamFiles
from support.programs import started, wait_until
from support.scenarios import bundled

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def require_tool(*names):
    """Return the path of a program. Without it, skip the test, or fail under REQUIRE_TOOLS."""
    if path := next(filter(None, map(shutil.which, names)), None):
        return path
    assert not os.environ.get("REQUIRE_TOOLS"), f"{names[0]} is not installed"
    return pytest.skip(f"{names[0]} is not installed")


class Control:
    """A client of the emulator's control API, given the address of its live page."""

    def __init__(self, page):
        self.page = page.strip()
        self.url, _, self.token = self.page.partition("#token=")

    def request(self, path, body=None, headers=None):
        """Return the status and the answer of a GET or, with a body, of a POST."""
        request = urllib.request.Request(f"{self.url}{path}", body, headers or {})
        try:
            with _DIRECT.open(request, timeout=60) as response:
                return response.status, json.load(response)
        except urllib.error.HTTPError as refusal:
            with refusal:
                return refusal.code, json.load(refusal)

    def get(self, name, status=200, **query):
        answer = self.request(f"api/{name}?{urlencode(query)}")
        assert answer[0] == status, answer
        return answer[1]

    def post(self, name, body=None, status=200):
        headers = {"Authorization": f"Bearer {self.token}"}
        answer = self.request(f"api/{name}", json.dumps(body).encode(), headers)
        assert answer[0] == status, answer
        return answer[1]

    def reach(self, step):
        wait_until(lambda: self.get("status")["last_step"] >= step)

    def step(self, steps=1):
        """Advance a paused run, and wait until it has taken those steps."""
        for _ in range(steps):
            hold_step = self.post("step")["hold_step"]
        self.reach(hold_step)

    def inject(self, **event):
        """Send an event to a run that is not paused, and wait until it has taken effect."""
        self.reach(self.post("events", event)["events"][0]["step"])


class Emulator(Control):
    """A `radio-emulator` process with no daemons, whose network file has the given keys."""

    def __init__(self, stack, **network):
        Path("network.toml").write_text(tomli_w.dumps(network))
        self._stack = stack
        log = stack.enter_context(Path("emulator.log").open("w"))  # noqa: SIM115
        self.process = stack.enter_context(started("radio-emulator", "network.toml", stderr=log))
        announced = json.loads(self.process.stdout.readline() or "null")
        assert announced, Path("emulator.log").read_text()
        super().__init__(announced["page"])
        self.ports = {int(n): int(at.split(":")[1]) for n, at in announced["nodes"].items()}

    def socket(self, node):
        udp = self._stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        udp.connect(("127.0.0.1", self.ports[node]))
        udp.settimeout(60)
        return udp

    def attach(self, node):
        (udp := self.socket(node)).send(b"")
        address = "{}:{}".format(*udp.getsockname())
        wait_until(lambda: self.node(node)["program"] == address)
        return udp

    def node(self, node):
        return next(each for each in self.get("state")["nodes"] if each["id"] == node)

    def settled(self, offered):
        """Return the counters once that many offered frames have been delivered or dropped."""

        def counters():
            now = self.get("counters")
            is_settled = now["offered"] >= offered and "in_flight" not in now["dropped"]
            return now if is_settled else None

        return wait_until(counters)


def live_run(stack, *arguments):
    """Start `skyjury run` paused at step 0, and return the process and its Control."""
    run = stack.enter_context(started("skyjury", "run", *arguments, "--paused", "--json"))
    page = next(found for line in run.stderr if (found := re.match("Live page: (.*)", line)))
    control = Control(page[1])
    wait_until(lambda: control.get("state")["agents"])
    return run, control


def summary_after(run):
    stdout, stderr = run.communicate()
    assert run.returncode == 0, stderr
    return json.loads(stdout)


def replayed(stack, run):
    return Control(stack.enter_context(started("skyjury", "replay", run)).stdout.readline())


def edit(path, old, new):
    """Replace the first `old` in a file, which must have one."""
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new, 1))


class ManualTestbed:
    """The config files of an emulator and its daemons, which a test starts one by one."""

    def __init__(self, stack, *overrides, scenario=None, **options):
        self._stack = stack
        scenario = scenario or bundled("five", "step_seconds=0.05", *overrides)
        Path("scenario.toml").write_text(to_toml(scenario.to_document()))
        files = TeamFiles(Path(), scenario, RunOptions(**options))
        # A bound socket that does not listen reserves the port, and the emulator can share it.
        placeholder = stack.enter_context(socket.socket())
        placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        placeholder.bind(("127.0.0.1", 0))
        self.port = placeholder.getsockname()[1]
        address = f"127.0.0.1:{self.port}"
        files.write_emulator_config(Path("run"), scenario=Path("scenario.toml"), listen=address)
        for agent in scenario.mission.ids:
            files.write_daemon_config(agent, address)

    def start(self, program, name):
        log = self._stack.enter_context(Path(f"{name}.log").open("a"))  # noqa: SIM115
        return self._stack.enter_context(started(program, f"{name}.toml", stderr=log))

    def emulator(self):
        return self.start("radio-emulator", "emulator")

    def daemons(self, agents=range(5)):
        return [self.start("agentd", f"agent-{agent}") for agent in agents]


def summary():
    """Return the summary of the run of a ManualTestbed."""
    return json.loads(Path("run/summary.json").read_text())
