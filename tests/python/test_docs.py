"""The manual's links resolve, and so do the pages that the code names."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
NAMING_FOLDERS = ["src", "proto", "deploy", "tests"]

FENCED = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
HEADING = re.compile(r"^#+ +(.+)$", re.MULTILINE)
LINK = re.compile(r"\]\(([^)]+)\)")
NAMED_PAGE = re.compile(r"\bdocs/[\w/-]+\.md(?:#[\w-]+)?")


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The page's headings as GitHub names them, where a repeat gets a number."""
    found = set()
    for heading in HEADING.findall(prose(page)):
        name = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        anchor, repeats = name, 0
        while anchor in found:
            repeats += 1
            anchor = f"{name}-{repeats}"
        found.add(anchor)
    return found


def links(page):
    return [link for link in LINK.findall(prose(page)) if "://" not in link]


def target(page, link):
    path = link.partition("#")[0]
    return (page.parent / path).resolve() if path else page


def resolves(page, link):
    file, anchor = target(page, link), link.partition("#")[2]
    return file.is_file() and (not anchor or anchor in anchors(file))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_anchor_resolves(page):
    assert [link for link in links(page) if not resolves(page, link)] == []


def test_the_readme_lists_every_page():
    listed = {target(README, link) for link in links(README)}
    assert set(PAGES) - listed == {README}


@pytest.mark.parametrize("folder", NAMING_FOLDERS)
def test_every_page_that_the_code_names_exists(folder):
    missing = [
        f"{file.relative_to(ROOT)}: {name}"
        for file in sorted((ROOT / folder).rglob("*"))
        if file.is_file() and "__pycache__" not in file.parts
        for name in NAMED_PAGE.findall(file.read_text("utf-8", errors="replace"))
        if not resolves(README, name)
    ]
    assert missing == []
