"""The scenarios that come with Skyjury, and finding a scenario by path or by name."""

from pathlib import Path

from agentd.basics.errors import InputError

_HOME = Path(__file__).parent / "scenarios"


def bundled_names() -> list[str]:
    return sorted(path.stem for path in _HOME.glob("*.toml"))


def find_scenario(path_or_name: str) -> Path:
    """A file of that name wins over a bundled scenario. A directory, such as a run's, does not."""
    path = Path(path_or_name)
    if path.exists() and not path.is_dir():
        return path
    if path_or_name.lower() in bundled_names():
        return _HOME / f"{path_or_name.lower()}.toml"
    problem = "is a directory" if path.is_dir() else "does not exist"
    raise InputError(
        f"{path_or_name} {problem}; name a scenario file, or a bundled scenario: "
        + ", ".join(bundled_names())
    )
