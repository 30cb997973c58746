"""Refusing a run that would not fit on its disk. See docs/reference/files.md."""

import shutil
from typing import NamedTuple

from agentd.basics.errors import InputError
from agentd.basics.units import in_units
from agentd.common.files import real_path
from radio_emulator.recording.claim import Claimant, replaceable_bytes
from radio_emulator.recording.directory import RunDirectory
from radio_emulator.recording.size import Estimate


class Cures(NamedTuple):
    """How the user would say it: in flags, or in a config's keys."""

    thin: str
    """With {} for the number."""
    insist: str


def check_room(
    run: RunDirectory, estimate: Estimate, cures: Cures, claimant: Claimant | None = None
) -> bool:
    """Refuse a run that would not fit. Return whether it needs the space of the earlier run.

    That space counts only if a `claimant` is given, and may replace the earlier run.
    """
    place = real_path(run.path)
    disk = shutil.disk_usage(next(path for path in (place, *place.parents) if path.exists()))
    needed = estimate.total_bytes()
    if needed <= disk.free or not disk.total:  # some file systems tell no size
        return False
    freed = replaceable_bytes(run, claimant) if claimant else 0
    if needed <= (room := disk.free + freed):
        return True
    counting = f", counting {in_units(freed)} of the earlier run" if freed else ""
    # Half, so that the advice does not itself fill the disk.
    every = estimate.thinning_to_fit(room / 2) or estimate.thinning_to_fit(room)
    cure = (
        f"{cures.thin.format(every)} would bring it to {in_units(estimate.total_bytes(every))}"
        if every
        else "no thinning would make it fit, so make room or record it elsewhere"
    )
    raise InputError(
        f"this run would take about {in_units(needed)}, and {run.path} has {in_units(room)} free"
        f"{counting}; {cure}. To start it regardless, {cures.insist}"
    )
