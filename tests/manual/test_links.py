"""Whatever the manual points to is there, and so is whatever points to the manual."""

import re
from functools import cache

import pytest

from support.manual import PAGES, name_of, prose_of, read
from support.programs import ROOT

LINK = re.compile(r"\[((?:[^\[\]]|\[[^\]]*\])*)\]\(([^)]*)\)")
FOLDERS = "agentd|radio_emulator|cli|tests|tools|benchmarks|examples|docs"


@cache
def anchors_of(page):
    """Return the anchors of its headings, as GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    for text, target in LINK.findall(prose_of(page)):
        path, _, anchor = target.partition("#")
        yield text, (page.parent / path).resolve() if path else page, anchor


def leads_somewhere(text, file, anchor):
    if not (file.is_file() and file.is_relative_to(ROOT.resolve())):
        return False
    if file.suffix == ".py" and not text.endswith(".py`"):  # it names a class or a function there
        return all(re.search(rf"\b{name}\b", read(file)) for name in re.findall(r"\w+", text))
    return not anchor or anchor in anchors_of(file)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_paths_lead_somewhere(page):
    assert [link for link in links_of(page) if not leads_somewhere(*link)] == []
    paths = re.findall(rf"`((?:{FOLDERS})/[\w./-]*)`", prose_of(page))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_links_to_every_page():
    linked = {file for _, file, _ in links_of(PAGES[0])}
    assert [name_of(page) for page in PAGES[1:] if page.resolve() not in linked] == []


def test_the_architecture_has_every_folder_and_no_stale_path():
    text = read(ROOT / "docs/architecture.md")
    tables = re.findall(r"^\| in `(.*)` .*\n((?:\|.*\n)*)", text, re.MULTILINE)
    assert len(tables) == 3
    for package, rows in tables:
        named = re.findall(r"`([\w./]+)`", "".join(row.split("|")[1] for row in rows.splitlines()))
        assert [name for name in named if not (ROOT / package / name).exists()] == []
        folders = {f"{init.parent.name}/" for init in (ROOT / package).glob("*/__init__.py")}
        assert folders - set(named) == set()


def test_the_source_names_only_pages_that_exist():
    sources = [file for name in FOLDERS.split("|") for file in (ROOT / name).rglob("*.py")]
    named = {page for file in sources for page in re.findall(r"docs/[\w/-]+\.md", read(file))}
    assert named
    assert named - set(map(name_of, PAGES)) == set()
