"""The `fuzz` fixture seeds a fuzzer, counts its outcomes, and says how to repeat a failure.

FUZZ_LONG=1 runs the long share, FUZZ_SEED draws other cases, and FUZZ_CASE runs only that one.
"""

import os
import shlex
from collections import Counter, deque

import pytest

from support.fuzz import Mutator

LONG = bool(os.environ.get("FUZZ_LONG"))
SEED = os.environ.get("FUZZ_SEED", "0")
ONLY_CASE = os.environ.get("FUZZ_CASE")


class Campaign:
    """A campaign draws the cases of one fuzz test, and counts their outcomes."""

    def __init__(self, name):
        self.inputs = 0
        self.outcomes = Counter()
        self._name = name
        self._case = None
        self._latest = deque(maxlen=3)

    def cases(self, quick, long):
        """Yield a mutator for each case, seeded apart so that a case can be repeated alone."""
        count = long if LONG else quick
        cases = [int(ONLY_CASE)] if ONLY_CASE else range(count)
        for case in cases:
            self._case = case
            self._latest.clear()
            yield Mutator(f"{self._name} {SEED} {case}")
        self._case = None

    def given(self, data):
        """Count an input, and keep it to show if the case fails."""
        self.inputs += 1
        self._latest.append(data)
        return data

    def attempt(self, parse, *arguments, refusal):
        """Return the parser's result, or None if it raises `refusal`. Other errors fail."""
        try:
            result = parse(*arguments)
        except refusal as error:
            assert str(error), "a refusal must say why"  # noqa: PT017
            self.outcomes[str(getattr(error, "reason", "refused"))] += 1
            return None
        self.outcomes["refused" if result is None else "accepted"] += 1
        return result

    def assert_reached(self, *outcomes):
        """Check that each outcome occurred, so that not every input stopped at the first check."""
        if not ONLY_CASE:
            assert set(outcomes) <= {name for name, count in self.outcomes.items() if count > 0}

    def how_to_repeat(self):
        """Return how to repeat the current case, with its last inputs, or None outside a case."""
        if self._case is None:
            return None
        command = f"FUZZ_SEED={SEED} FUZZ_CASE={self._case} pytest {shlex.quote(self._name)}"
        inputs = (f"input: {_shortened(repr(data))}" for data in self._latest)
        return "\n".join([f"repeat it with: {command}", *inputs])


def _shortened(text):
    return text if len(text) <= 2000 else f"{text[:1000]} … {text[-1000:]}"


@pytest.fixture
def fuzz(request):
    campaign = Campaign(request.node.nodeid)
    yield campaign
    request.node.user_properties.append(("fuzzed", (campaign.inputs, dict(campaign.outcomes))))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except BaseException as error:
        campaign = item.funcargs.get("fuzz")
        if campaign and (note := campaign.how_to_repeat()):
            error.add_note(note)
        raise


def pytest_terminal_summary(terminalreporter):
    if not LONG:
        return
    terminalreporter.section(f"inputs and outcomes, with seed {SEED}")
    for report in terminalreporter.getreports(""):
        if fuzzed := dict(report.user_properties).get("fuzzed"):
            inputs, outcomes = fuzzed
            counts = ", ".join(f"{name} {n:,}" for name, n in Counter(outcomes).most_common())
            terminalreporter.line(f"{inputs:>9,}  {report.head_line}\n{'':11}{counts}")
