"""Warnings, on standard error."""

from pathlib import Path

from agentd.runtime.terminal import echo


def warn(message: str) -> None:
    echo(f"warning: {message}", err=True)


def warn_of_earlier_report(run: Path) -> None:
    if (page := run / "report.html").exists():
        warn(f"{page} is of an earlier run; write it again with `skyjury report`")
