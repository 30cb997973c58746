"""Features whose packages are optional."""

from importlib.util import find_spec

from agentd.basics.errors import SkyjuryError


def require_extra(extra: str, package: str, feature: str) -> None:
    if not find_spec(package):
        raise SkyjuryError(
            f"{feature} needs the package {package}; install Skyjury with its extra, "
            f"as in: pip install '.[{extra}]'"
        )
