"""The manual's pages, and the blocks of code in them."""

import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

from support.programs import BIN, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^```(\w*)(.*)\n((?s:.*?))^```$", re.MULTILINE)


class Block(NamedTuple):
    page: Path
    line: int
    language: str
    marks: dict
    text: str


def blocks_of(page):
    source = page.read_text()
    return [
        Block(
            page,
            line=source.count("\n", 0, fence.start()) + 1,
            language=fence[1],
            marks=dict(mark.split("=") for mark in fence[2].split()),
            text=fence[3],
        )
        for fence in FENCE.finditer(source)
    ]


BLOCKS = [block for page in PAGES for block in blocks_of(page)]


def example(name):
    """The text of the blocks that are marked `name=NAME` or `file=NAME`, in order."""
    texts = [b.text for b in BLOCKS if name in (b.marks.get("name"), b.marks.get("file"))]
    assert texts, f"The manual has no example named {name}."
    return "\n\n".join(texts)


def run_script(script):
    """In bash, as if from the project's root with its programs on the PATH."""
    for name in "tools", "examples":
        if not Path(name).exists():
            Path(name).symlink_to(ROOT / name)
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", "-eo", "pipefail", "-c", script]
    result = subprocess.run(command, capture_output=True, text=True, check=False, env=environment)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


REHEARSAL = example("rehearsal")
