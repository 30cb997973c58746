"""A cable whose ports keep their names when it is pulled out and put back, as udev's do."""

from contextlib import ExitStack
from pathlib import Path

from skyjury.cluster.hardware import null_modem


class PluggableCable(ExitStack):
    """A serial cable whose ports keep their names when it is plugged in again, as udev's do."""

    def __init__(self, baud=57_600, bit_error_rate=0.0, name="tty"):
        super().__init__()
        self.ports = Path(f"{name} here").absolute(), Path(f"{name} there").absolute()
        self._settings = baud, bit_error_rate
        self.plug_in()

    def plug_in(self):
        ends = self.enter_context(null_modem(*self._settings))
        for port, end in zip(self.ports, ends, strict=True):
            port.symlink_to(end.device)
            self.callback(port.unlink)

    def unplug(self):
        self.close()
