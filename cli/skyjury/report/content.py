"""What a report is made of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from matplotlib.figure import Figure

from skyjury.output.tables import Table


@dataclass(frozen=True)
class Chart:
    name: str
    """Of its files."""
    title: str
    caption: str
    figure: Figure
    columns: Sequence[str]
    rows: Iterable[Sequence[object]]
    """The numbers that it draws."""

    def under(self, name: str, condition: str) -> "Chart":
        """Told apart from others of its kind in the same section."""
        return replace(self, name=f"{self.name}-{name}", title=f"{self.title}, under {condition}")


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    tables: Sequence[Table] = ()
    charts: Iterable[Chart] = ()
    """Best given lazily, so that each is drawn, saved and let go in turn."""
    prefix: str = ""
    """Keeps its files' names apart from those of other sections."""
