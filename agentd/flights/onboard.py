"""A daemon's own autopilot, which gives it position and time and shows its verdicts."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from agentd.api.board import Board
from agentd.inference.verdicts import Verdict
from agentd.mavlink.autopilot import DAEMON, Autopilot, following
from agentd.mavlink.source import Source
from agentd.runtime.jobs import alongside


@asynccontextmanager
async def onboard(source: Source, board: Board) -> AsyncIterator[Autopilot]:
    spec = board.mission.spec
    autopilot = Autopilot(source, DAEMON, spec.step_seconds, spec.earth)
    async with following([autopilot]), alongside(_pass_on_verdicts(board, autopilot)):
        yield autopilot


async def _pass_on_verdicts(board: Board, autopilot: Autopilot) -> None:
    while True:
        findings = board.findings.values()
        autopilot.voice.show(
            (found.subject for found in findings if found.verdict == Verdict.ACCUSED),
            (found.hypothesis or "" for found in findings if found.verdict == Verdict.CONFIRMED),
        )
        await board.revised.wait()
