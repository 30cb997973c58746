"""The `agentd` program."""

from pathlib import Path

import structlog

from agentd.jobs import Job
from agentd.process import serve


def main() -> None:
    serve(
        "agentd",
        "One vehicle's daemon: it works out which of its team are compromised.",
        _prepare,
        device="the serial port that leads to the bridge, in place of link.device",
    )


def _prepare(config: Path, device: Path | None) -> Job:
    # Imported here, so that signals are handled and threads limited before numpy loads.
    from agentd.config import load_setup
    from agentd.daemon import fly

    setup = load_setup(config, device)
    # The one slow computation. Here it holds up neither the team's start nor a signal to stop.
    _ = setup.mission.sources
    structlog.contextvars.bind_contextvars(agent=setup.agent)
    return fly(setup)


if __name__ == "__main__":
    main()
