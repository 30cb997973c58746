"""The `agentd` program."""

from pathlib import Path

from agentd.common.log import log_fields
from agentd.common.process import serve
from agentd.common.tasks import Job


def main() -> None:
    serve(
        "agentd",
        "One vehicle's daemon: it works out which of its team are compromised.",
        _prepare,
        device="the serial port of the radio or the bridge, in place of link.device",
        key="the private key's file, in place of the config's key",
        team_key="the file of the team's key, in place of the config's team_key",
        state="the directory for saved state and flight logs, in place of the config's state",
    )


def _prepare(
    config: Path, device: Path | None, key: Path | None, team_key: Path | None, state: Path | None
) -> Job:
    # Imported here, so that signals are handled and threads limited before numpy loads.
    from agentd.common.resources import require_memory
    from agentd.daemon.config import load_setup
    from agentd.daemon.modes import fly
    from agentd.mission.footprint import Footprint

    setup = load_setup(config, device, key=key, team_key=team_key, state=state)
    # The slow computations. Here they hold up neither the team's start nor a signal to stop.
    contacts, size = setup.mission.accepted_by(setup.agent) or (), len(setup.mission.ids)
    needed = Footprint(setup.mission.spec, size, len(contacts)).daemon_bytes()
    require_memory(needed, f"a daemon in a team of {size:,}")
    if setup.mission.spec.inference.uses_quorums:
        _ = setup.mission.source_sets
    log_fields.update(agent=setup.agent)
    return fly(setup)


if __name__ == "__main__":
    main()
