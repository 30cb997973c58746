"""What Compose and Kubernetes both need to know of the image, and of the team inside it."""

import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from agentd.common.documents import to_toml
from agentd.common.errors import InputError
from agentd.common.files import is_real_directory
from agentd.common.outputs import Authorship, StampedOutputs, read_stamp
from agentd.daemon.config import LinkConfig
from radio_emulator.scenario import Scenario
from radio_emulator.web.control import ControlConfig, with_token
from skyjury.cluster.team import AGENT_CONFIG, AGENT_KEY, Files, Team
from skyjury.terminal.text import warn

# MERGED:
# Writing a deployment's files, by the rule of `agentd.common.outputs`. No key is ever lost.

_COMMAND = "deploy"
_PRIVATE_PATHS = "/secrets.yaml*\n/agent-*/\n/emulator/\n*.key\n*.key.*\n.skyjury-*.draft\n"
_PRIVATE_KEY = re.compile(rb'private_key = "([0-9a-f]{64})"')


def kit_of(agent: int) -> str:
    """The directory of the files that only this agent is given."""
    return f"agent-{agent}"


def is_ours(path: Path) -> bool:
    """Return whether this is a regular file that `deploy` wrote, edited since or not."""
    found = read_stamp(path)
    return found is not None and found.command == _COMMAND


def write_files(out: Path, public: Mapping[str, str], private: Mapping[str, str]) -> None:
    """Write these files, given by their paths under `out`. Nothing is written unless all may be.

    If they include agents' directories, what an earlier deployment wrote there and this one does
    not is removed. An edited file stays, and so does each agent's own key.
    """
    files = {out / name: text.encode() for name, text in {**private, **public}.items()}
    if _needs_our_patterns(ignore_file := out / ".gitignore"):
        files = {ignore_file: _PRIVATE_PATHS.encode(), **files}
    kits = [kit for kit in sorted(out.glob("agent-*")) if is_real_directory(kit)]
    if not any(path.parent.match("agent-*") for path in files if path.parent != out):
        kits = []
    spare_keys = [key for kit in kits if (key := kit / AGENT_KEY) not in files and is_ours(key)]
    kept = b"".join([*files.values(), *(key.read_bytes() for key in spare_keys)])
    _DeployOutputs(out, set(_PRIVATE_KEY.findall(kept))).write(
        files,
        private={out / name for name in private},
        obsolete=[path for kit in kits for path in kit.iterdir() if path.name != AGENT_KEY],
    )
    in_use = {path.parent for path in files}
    for kit in set(kits) - in_use:
        with suppress(OSError):
            kit.rmdir()
    if left := [key for key in spare_keys if key.parent not in in_use]:
        warn(
            f"kept the private keys of agents that have left the team, such as {left[0]}; delete "
            "them once no vehicle needs them"
        )


def _needs_our_patterns(path: Path) -> bool:
    """A user's own .gitignore is left alone, and so is ours if they have only added to it."""
    if not path.exists() and not path.is_symlink():
        return True
    return is_ours(path) and not {*_PRIVATE_PATHS.encode().split()} <= {*path.read_bytes().split()}


class _DeployOutputs(StampedOutputs):
    """A file cannot be made again if it holds a private key that would be in no other."""

    def __init__(self, out: Path, kept_keys: set[bytes]) -> None:
        super().__init__(_COMMAND, warn, root=out)
        self._kept_keys = kept_keys

    def authorship(self, path: Path) -> Authorship | None:
        if found := super().authorship(path):
            keys = set(_PRIVATE_KEY.findall(path.read_bytes()))
            return found._replace(can_be_made_again=keys <= self._kept_keys)
        return None


# MERGED:
# What Compose and Kubernetes both need to know of the image, and of the team inside it.

# These are deploy/Dockerfile's.
USER = 10001
CONFIG_DIRECTORY = "/etc/skyjury"
RECORD_DIRECTORY = "/record"
STATE_DIRECTORY = "/var/lib/skyjury"
HEALTH_COMMAND = "skyjury-health"

PORT, PAGE_PORT = 7400, 7480
RUN_DIRECTORY = f"{RECORD_DIRECTORY}/run"
EMULATOR_COMMAND = "radio-emulator", f"{CONFIG_DIRECTORY}/emulator.toml"
AGENT_COMMAND = "agentd", f"{CONFIG_DIRECTORY}/{AGENT_CONFIG}"

_IMAGE_REFERENCE = re.compile(r"[A-Za-z0-9][\w.:/@-]*", re.ASCII)
_MAX_NAME_LENGTH = 24  # with all that is added to it, still a valid name for a Kubernetes pod

Manifest = dict[str, Any]


def team_name(team: Team) -> str:
    """The scenario's name, as far as a host name can hold it."""
    ascii_name = unicodedata.normalize("NFKD", team.scenario.name).encode("ascii", "ignore")
    words = re.findall(r"[a-z0-9]+", ascii_name.decode().lower())
    return f"skyjury-{'-'.join(words)[:_MAX_NAME_LENGTH].rstrip('-') or 'team'}"


def check_image(image: str) -> None:
    if not _IMAGE_REFERENCE.fullmatch(image):
        raise InputError(f"--image {image}: expected a name such as skyjury:1.0")


def check_events(scenario: Scenario) -> None:
    if scenario.outages:
        raise InputError(
            "events: nothing in a deployment would start a killed daemon on cue; fly them with "
            "`skyjury run`, or remove them with --set 'events=[]' and kill a container yourself"
        )


def emulator_files(team: Team, *, publishes_page: bool = False) -> Files:
    page_host = "0.0.0.0" if publishes_page else "127.0.0.1"
    control = ControlConfig(listen=f"{page_host}:{PAGE_PORT}", token=team.control_token)
    config = team.emulator_config(RUN_DIRECTORY, "scenario.toml", f"0.0.0.0:{PORT}", (), control)
    return {"emulator.toml": to_toml(config), "scenario.toml": to_toml(team.scenario.to_document())}


def page_at(port: int, team: Team) -> str:
    return with_token(f"http://127.0.0.1:{port}/", team.control_token)


def agent_secrets(team: Team, agent: int, emulator_host: str) -> Files:
    link = LinkConfig(transport=team.options.transport)
    return team.private_files(agent, link, f"{emulator_host}:{PORT}", STATE_DIRECTORY)


def to_yaml(*manifests: Manifest) -> str:
    return yaml.dump_all(manifests, Dumper=_PlainDumper, sort_keys=False, width=100)


class _PlainDumper(yaml.SafeDumper):
    """Writes each part in full and files as they look, for those who will read the result."""

    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)
