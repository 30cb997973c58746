"""Compare the time for each agent and step of `sim thousand` with `sim hundred`."""

import statistics
from tempfile import TemporaryDirectory

import skyjury
from benchmarks.speed.harness import BIN, Row, cost_of


def microseconds_and_mib(name):
    scenario = skyjury.load(name)
    with TemporaryDirectory() as scratch:
        cost = cost_of(BIN / "skyjury", "sim", name, "--out", scratch)
    return 1e6 * cost.seconds / (scenario.spec.steps * len(scenario.spec.agents)), cost.peak_mib


def measure():
    before = [microseconds_and_mib("hundred")[0] for _ in range(2)]
    thousand, peak_mib = microseconds_and_mib("thousand")
    after = [microseconds_and_mib("hundred")[0] for _ in range(2)]
    hundred = statistics.median(before + after)
    yield Row("`sim thousand`, for each agent and step", "µs", thousand, hundred, at_most=3)
    yield Row("`sim thousand`, peak memory", "GB", peak_mib * 2**20 / 1e9, at_most=2)
