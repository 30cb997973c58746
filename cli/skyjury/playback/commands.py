"""What `export` and `replay` do, once their arguments have been parsed."""

import sys
from contextlib import suppress
from pathlib import Path

import msgspec

from agentd.runtime.terminal import echo, echo_json
from radio_emulator.recording.directory import RunDirectory
from radio_emulator.recording.formats import Provenance
from radio_emulator.recording.trace import TraceReader
from skyjury.output.warnings import warn
from skyjury.output.words import name_agents


def export(path: Path) -> None:
    run = RunDirectory(path)
    summary, records = run.read_any_summary(), 0
    if (every := run.check().every) > 1:
        warn(f"this trace is thinned to one step in {every:,}, and the changes of verdicts")
    if isinstance(flight := run.check().flight, Provenance) and flight.unverified:
        warn(f"what is logged for {name_agents(flight.unverified)} is unverified")
    for record in TraceReader(run.trace).read():
        echo_json(msgspec.json.encode(record))
        records += 1
    sys.stdout.flush()
    if summary is None:
        warn(f"this run has not finished; its trace has {records:,} records")
    else:
        run.check_whole(summary, records)


def replay(path: Path, listen: str) -> None:
    # Imported here, since `export` needs no web server.
    import asyncio

    from radio_emulator.control import replay
    from radio_emulator.control.config import ControlConfig
    from skyjury.cluster.flags import page_address

    def announce(page: str, token: str = "") -> None:
        echo(page)
        echo("Open that in a browser. Ctrl-C stops it.", err=True)

    with suppress(KeyboardInterrupt):
        asyncio.run(replay.replay(path, ControlConfig(listen=page_address(listen)), announce))
