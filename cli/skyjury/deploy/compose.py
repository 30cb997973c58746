"""`skyjury deploy compose`: a container for each process, and a directory for each container."""

import hashlib
import os
import shlex
from contextlib import suppress
from pathlib import Path

from agentd.common.defaults import IMAGE
from agentd.common.documents import load
from agentd.common.errors import InputError
from agentd.common.files import real_path
from agentd.common.outputs import check_no_link
from agentd.daemon.config import DaemonConfig
from agentd.daemon.keys import load_key
from radio_emulator.scenario import Scenario
from skyjury.cluster.team import AGENT_CONFIG, AGENT_KEY, Credentials, RunOptions, Team
from skyjury.deploy import common as container
from skyjury.deploy.common import Manifest, is_ours, kit_of, write_files

_EMULATOR, _RECORD, _NETWORK = "emulator", "record", "air"
_STATE = "state"
_PROJECT = "compose.yaml"


def deploy_compose(
    scenario: Scenario, options: RunOptions, image: str, out: Path, page_port: int | None = None
) -> str:
    """Write the files, and say how to use them. Agents already in `out` keep their keys."""
    _check_place(out)
    team = Team(scenario, options, kept=_earlier_credentials(scenario, out))
    kits = {_EMULATOR: container.emulator_files(team, publishes_page=bool(page_port))} | {
        kit_of(agent): team.public_files | container.agent_secrets(team, agent, _EMULATOR)
        for agent in team.credentials
    }
    # A container reads its key as the file's owner. That is whoever runs this, but never root.
    user = (os.geteuid(), os.getegid()) if os.geteuid() else (container.USER, container.USER)
    manifest = _project(team, image, user, out)
    if page_port:
        _publish_page(manifest, page_port)
    project = container.to_yaml(manifest)
    private = {f"{kit}/{name}": text for kit, files in kits.items() for name, text in files.items()}
    writable = [_RECORD, *(f"{_STATE}/{kit_of(agent)}" for agent in team.credentials)]
    for name in writable:
        check_no_link(out, out / name)
    write_files(out, {_PROJECT: project}, private)
    for name in writable:
        (out / name).mkdir(parents=True, exist_ok=True)  # or Docker would make it, as root
    if os.geteuid() == 0:
        for name in *private, *kits, *writable:
            os.chown(out / name, *user, follow_symlinks=False)
    compose = f"docker compose --file {shlex.quote(str(out / _PROJECT))}"
    page = (
        f"The live page will be at {container.page_at(page_port, team)}"
        if page_port
        else "For the live page, add --page PORT."
    )
    return (
        "Fly the mission, and then remove its containers:\n"
        f"  {compose} up --abort-on-container-failure --remove-orphans\n"
        f"  {compose} down --remove-orphans\n"
        f"The run directory will be {out / _RECORD / 'run'}.\n{page}"
    )


def _check_place(out: Path) -> None:
    if ":" in os.path.realpath(out):
        raise InputError(
            f"Compose cannot mount {out}: its full path has a colon; use another --out"
        )
    redeployed = is_ours(out / _PROJECT) or is_ours(out / _EMULATOR / "emulator.toml")
    for user, place in ("the emulator", out / _RECORD), ("the agents", out / _STATE):
        if place.exists() and not (place.is_dir() and (redeployed or not any(place.iterdir()))):
            raise InputError(f"{user} would take over {place}; move it, or use another --out")


def _project(team: Team, image: str, user: tuple[int, int], out: Path) -> Manifest:
    def service(name: str, command: tuple[str, ...], *volumes: str) -> Manifest:
        return {
            "image": image,
            "pull_policy": "never" if image == IMAGE else "missing",
            "command": command,
            "user": "{}:{}".format(*user),
            "read_only": True,
            "cap_drop": ["ALL"],
            "security_opt": ["no-new-privileges:true"],
            "stop_grace_period": "10s",  # Docker's default, but Podman 4 would kill at once
            "networks": [_NETWORK],
            "volumes": [f"./{name}:{container.CONFIG_DIRECTORY}:ro,Z", *volumes],
            "logging": {"driver": "json-file", "options": {"max-size": "5m", "max-file": "2"}},
        }

    # The run's parent, so that its user may move a run away and fly again.
    record = f"./{_RECORD}:{container.RECORD_DIRECTORY}:Z"
    agents = {
        name: service(
            name, container.AGENT_COMMAND, f"./{_STATE}/{name}:{container.STATE_DIRECTORY}:Z"
        )
        for name in map(kit_of, team.credentials)
    }
    # By its directory alone: two deployments keep apart, and a changed one finds its containers.
    place = hashlib.sha256(os.fsencode(real_path(out))).hexdigest()[:8]
    return {
        "name": f"skyjury-{place}",
        "services": {_EMULATOR: service(_EMULATOR, container.EMULATOR_COMMAND, record), **agents},
        # One for all: Docker has address pools for only about thirty networks.
        "networks": {_NETWORK: {"internal": True}},
    }


def _publish_page(project: Manifest, port: int) -> None:
    """An internal network publishes nothing, so the emulator alone joins a second."""
    project["networks"]["page"] = {}
    emulator = project["services"][_EMULATOR]
    emulator["networks"].append("page")
    emulator["ports"] = [f"127.0.0.1:{port}:{container.PAGE_PORT}"]


def _earlier_credentials(scenario: Scenario, out: Path) -> dict[int, Credentials]:
    kept = {}
    for agent in scenario.mission.ids:
        key, config = (out / kit_of(agent) / name for name in (AGENT_KEY, AGENT_CONFIG))
        if is_ours(key):
            kept[agent] = Credentials.fresh()._replace(key=load_key(key))
            with suppress(InputError):  # a config that has been spoilt is moved aside
                if is_ours(config) and (emulator := load(DaemonConfig, config).emulator):
                    kept[agent] = kept[agent]._replace(token=emulator.token)
    return kept
