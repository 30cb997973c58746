"""What `deploy` does, once its arguments have been parsed. Each gives what to tell the user."""

from functools import partial
from pathlib import Path
from typing import Any

from agentd.common.console import in_units
from agentd.common.defaults import SLOW_JOIN_SECONDS
from agentd.common.errors import InputError
from radio_emulator.run.disk_space import SizeEstimate
from radio_emulator.scenario import Scenario
from skyjury.cluster.team import RunOptions
from skyjury.deploy.common import check_events, check_image
from skyjury.deploy.compose import deploy_compose
from skyjury.deploy.kubernetes import deploy_kubernetes
from skyjury.deploy.systemd import FieldOptions, deploy_systemd
from skyjury.loading import open_scenario


def for_vehicles(source: str, overrides: list[str], out: Path, **flags: Any) -> str:
    return deploy_systemd(_open(source, overrides).mission, FieldOptions(**flags), out)


def for_containers(
    target: str,
    source: str,
    overrides: list[str],
    out: Path,
    image: str,
    page: int | None,
    **flags: Any,
) -> str:
    if flags["transport"] == "serial":
        raise InputError("--transport serial is of no use to containers; use udp or http")
    if page and target != "compose":
        raise InputError("--page is for Compose; remove it, and use `kubectl port-forward`")
    check_image(image)
    scenario = _open(source, overrides)
    check_events(scenario)
    write = partial(deploy_compose, page_port=page) if target == "compose" else deploy_kubernetes
    options = RunOptions(join_seconds=SLOW_JOIN_SECONDS, **flags)
    usage = write(scenario, options, image, out)
    size = in_units(SizeEstimate(scenario, options.recording).total_bytes())
    return (
        f"Wrote {out}. It holds private keys: do not share or commit it.\n"
        f"The run will take about {size} where the emulator records it.\n"
        "Build the image once, in Skyjury's source directory, where the containers can get it:\n"
        f"  docker build --file deploy/Dockerfile --tag {image} .\n{usage}"
    )


def _open(source: str, overrides: list[str]) -> Scenario:
    _, scenario = open_scenario(source, overrides)
    if scenario.plugins:
        raise InputError(
            f"{source} needs {scenario.plugins[0]} from a plug-in, which a deployment would lack; "
            "fly it with `skyjury run`, or start the daemons by hand with SKYJURY_PLUGINS"
        )
    return scenario
