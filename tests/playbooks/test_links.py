"""Every link among the pages leads to a file, and to a heading in it."""

import collections
import functools
import re
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt
from playbooks.examples import PAGES, anchor_of
from support.runners import ROOT


@functools.cache
def tokens_of(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text())


def anchors_in(page):
    """A heading that is repeated gets a number, as on GitHub."""
    tokens, seen = tokens_of(page), collections.Counter()
    anchors = set(re.findall(r'<a id="(.*?)">', page.read_text()))
    for token, text in zip(tokens, tokens[1:]):
        if token.type == "heading_open":
            anchor = anchor_of("".join(part.content for part in text.children))
            anchors.add(f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor)
            seen[anchor] += 1
    return anchors


def links_in(page):
    """Each local link as it is written, with the file and the anchor that it names."""
    for token in tokens_of(page):
        for part in token.children or ():
            link = part.attrGet("href") or part.attrGet("src")
            if link and not (url := urlsplit(link)).scheme:
                yield link, (page.parent / unquote(url.path)).resolve() if url.path else page, url.fragment


def broken_links(page):
    return [
        link
        for link, file, anchor in links_in(page)
        if not file.exists() or (anchor and anchor not in anchors_in(file))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_resolves(page):
    assert broken_links(page) == []


def test_a_missing_page_heading_or_picture_is_noticed(tmp_path):
    (tmp_path / "other.md").write_text("# What `force` does\n\n```\n# In code\n```\n")
    (tmp_path / "page.md").write_text(
        "# Here\n\n[a](#here) [b](other.md#what-force-does) [c](other.md#in-code) [two\nlines](gone.md)\n\n"
        "| Table |\n|---|\n| [d](#there) ![e](gone.png) |\n"
    )

    assert broken_links(tmp_path / "page.md") == ["other.md#in-code", "gone.md", "#there", "gone.png"]


def test_every_page_can_be_reached_from_the_readme():
    reached, waiting = set(), [ROOT / "README.md"]
    while waiting:
        reached.add(page := waiting.pop())
        waiting += {file for _, file, _ in links_in(page) if file in PAGES} - reached

    assert set(PAGES) - reached == set()


def test_every_page_that_the_code_names_exists():
    files = [*ROOT.glob("plugins/**/*.py"), *ROOT.glob("roles/**/*.yml"), *ROOT.glob("changelogs/*.yaml")]
    named = {name for file in files for name in re.findall(r"\bdocs/[\w-]+\.md", file.read_text())}

    assert named
    assert {name for name in named if not (ROOT / name).exists()} == set()
