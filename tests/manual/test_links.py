"""Every link in the manual, and every mention of one of its pages in the source, leads somewhere."""

import re

import pytest
from helpers.manual import PAGES, page_name, prose_of
from helpers.workspace import PROJECT


def links_of(page):
    prose = re.sub(r"`[^`\n]*`", "", prose_of(page.read_text()))
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose) if "://" not in link]


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(link, page):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors_of(target))


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_the_links_of(page):
    assert [link for link in links_of(page) if not leads_somewhere(link, page)] == []


def test_the_index_lists_every_page():
    index = PROJECT / "docs/README.md"
    assert {page.name for page in PAGES} - set(links_of(index)) == {index.name}


def test_the_pages_that_the_source_names_exist():
    sources = [path for top in ("src", "csrc", "examples", "bench") for path in (PROJECT / top).rglob("*")]
    texts = [path.read_text() for path in sources if path.suffix in (".py", ".toml", ".c", ".h", ".yml")]
    named = set(re.findall(r"\bdocs/[\w-]+\.md(?:#[\w-]+)?", "\n".join(texts)))
    assert named
    assert [link for link in named if not leads_somewhere(link, PROJECT / "README.md")] == []
