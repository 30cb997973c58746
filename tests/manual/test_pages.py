"""Each page works when it is followed from top to bottom, and no block escapes a test."""

import re
from pathlib import Path

import pytest

from support.manual import BLOCKS, PAGES, blocks_of, example, name_of, read, run_script
from support.programs import ROOT

REASONS = {"hardware", "engine", "cluster", "install"}
A_COMMAND = re.compile(
    r"^(skyjury|agentd|radio-emulator|make|pip|sudo|docker|kubectl|curl) ", re.MULTILINE
)


def is_run(block):
    return block.language in ("sh", "python") and not block.marks


def shows(printed, expected):
    """Whether those lines come together, but for any others at a `…`."""
    stretches = map(re.escape, expected.split("…\n"))
    tidy = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
    return re.search("(?m)^" + r"(?:.*\n)*?".join(stretches), tidy)


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(map(is_run, blocks_of(page)))], ids=name_of
)
def test_a_page_works_as_written(page):
    blocks, printed = blocks_of(page), ""
    for name in {block.marks["file"] for block in blocks if "file" in block.marks}:
        Path(name).write_text(example(name), encoding="utf-8")
    for block in blocks:
        if is_run(block):
            printed = run_script(block.text, block.language).stdout
        elif "printed" in block.marks:
            assert shows(printed, block.text), f"{block.place} should show:\n{printed}"


def test_every_block_is_tested_or_says_why_not():
    tests = "".join(map(read, ROOT.glob("tests/**/test_*.py")))

    def is_accounted_for(block, before, scripts):
        match block.marks:
            case {"needs": reason}:
                return reason in REASONS
            case {"name": name}:
                return f'example("{name}")' in tests
            case {"file": name}:
                return f'example("{name}")' in tests or name in scripts
            case {"printed": _}:
                return is_run(before)
        is_prose = block.language in ("text", "json") and not A_COMMAND.search(block.text)
        return is_run(block) or (is_prose and not block.marks)

    escaped = []
    for blocks in map(blocks_of, PAGES):
        scripts = "".join(block.text for block in blocks if is_run(block))
        pairs = zip(blocks, [*blocks[:1], *blocks], strict=False)
        escaped += [b.place for b, before in pairs if not is_accounted_for(b, before, scripts)]
    assert BLOCKS
    assert escaped == []
