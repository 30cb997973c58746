"""A daemon's own autopilot, which gives it position and time and shows its verdicts."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from agentd.common.tasks import background_tasks
from agentd.daemon.status import DaemonStatus
from agentd.inference.verdicts import Verdict
from agentd.mavlink.autopilot import (
    DAEMON_COMPONENT,
    Autopilot,
    create_autopilots,
    follow_autopilots,
)
from agentd.mavlink.source import AutopilotSource


@asynccontextmanager
async def autopilot_link(source: AutopilotSource, board: DaemonStatus) -> AsyncIterator[Autopilot]:
    spec = board.mission.spec
    [autopilot] = create_autopilots([source], DAEMON_COMPONENT, spec.step_seconds, spec.earth)
    async with (
        follow_autopilots([autopilot]),
        background_tasks(_pass_on_verdicts(board, autopilot)),
    ):
        yield autopilot


async def _pass_on_verdicts(board: DaemonStatus, autopilot: Autopilot) -> None:
    while True:
        findings = board.findings.values()
        autopilot.show_verdicts(
            (found.subject for found in findings if found.verdict == Verdict.ACCUSED),
            (found.hypothesis or "" for found in findings if found.verdict == Verdict.CONFIRMED),
        )
        await board.revised.wait()
