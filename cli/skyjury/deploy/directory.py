"""Writing a deployment's files, by the rule of `agentd.common.outputs`. No key is ever lost."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from agentd.common.files import is_real_directory
from agentd.common.outputs import Authorship, StampedOutputs, read_stamp
from skyjury.output.warnings import warn
from skyjury.team import AGENT_KEY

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
