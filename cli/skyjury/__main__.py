"""The `skyjury` command.

Each folder's `cli.py` declares its commands, and imports their work only when one is run, so that
help comes at once.
"""

import io
import signal
import sys
from collections.abc import Sequence

import click

from agentd import __version__
from agentd.common.console import echo, escape_python_messages, printable
from agentd.common.errors import SkyjuryError, explain
from agentd.common.resources import limit_threads, memory_watchdog, out_of_memory
from skyjury.commands.field import (
    excuse,
    keygen,
    merge,
    mission,
    reinstate,
    retask,
    revoke,
    roster,
    sortie,
    status,
    token,
)
from skyjury.commands.fly import deploy, review, run, sim
from skyjury.commands.prepare import check, generate, import_, plan
from skyjury.commands.study import export, faults, paper, replay, report, sweep

_TO_PREPARE = import_, generate, check, plan
_TO_FLY = run, sim, deploy
_TO_STUDY = review, export, replay, report, sweep, paper, faults
_IN_THE_FIELD = keygen, token, roster, mission, sortie, status, merge
_TO_ORDER = excuse, reinstate, retask, revoke


@click.group(
    commands=[*_TO_PREPARE, *_TO_FLY, *_TO_STUDY, *_IN_THE_FIELD, *_TO_ORDER],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
def skyjury() -> None:
    """A leaderless team of UAVs works out which of its members are compromised.

    Try: skyjury run five
    """


def main() -> None:
    """Set up this process's threads, streams and signals, and run its command line."""
    limit_threads()
    escape_python_messages()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a user's name for a hypothesis may not be ASCII
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    sys.exit(run_command(sys.argv[1:]))


def run_command(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status. An error is printed, and not raised."""
    try:
        with memory_watchdog():
            status = skyjury(arguments, prog_name="skyjury", standalone_mode=False)
    except click.ClickException as error:
        if not isinstance(error, click.exceptions.NoArgsIsHelpError):
            error.message = printable(error.message)  # type: ignore[misc]
        error.show()
        return error.exit_code
    except click.Abort:
        return _report(SkyjuryError("interrupted"))
    except SkyjuryError as error:
        return _report(error)
    except MemoryError:
        return _report(out_of_memory())
    except OSError as error:
        return _report(SkyjuryError(explain(error)))
    return status or 0


def _report(error: SkyjuryError) -> int:
    echo(*error.lines("error: "), err=True)
    return error.exit_status


if __name__ == "__main__":
    main()
