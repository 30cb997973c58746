"""The `radio-emulator` program."""

from pathlib import Path

from agentd.jobs import Job
from agentd.process import serve


def main() -> None:
    serve("radio-emulator", "The air, and the truth: who hears and who sees whom.", _prepare)


def _prepare(config: Path) -> Job:
    # Imported here, so that signals are handled and threads limited before numpy loads.
    from radio_emulator.service.emulator import emulate

    return emulate(config)


if __name__ == "__main__":
    main()
