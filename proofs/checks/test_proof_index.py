"""The index lists every proof and lemma, and all that the pages cite exists."""

import functools
import re
import tokenize

import pytest

from proofs.checks.lemmas import LEMMAS
from proofs.checks.restamp import FOLDER, INDEX, PACKAGE, ROOT, read_proofs, subjects

PROOFS = read_proofs()
PAGES = {INDEX: (FOLDER / INDEX).read_text("utf-8"), **PROOFS}


@functools.cache
def names_in(file):
    """The names in a file's code. Those in its comments and strings do not count."""
    with tokenize.open(file) as lines:
        tokens = tokenize.generate_tokens(lines.readline)
        return {token.string for token in tokens if token.type == tokenize.NAME}


@functools.cache
def all_names():
    folders = (PACKAGE, "proofs", "stats_tests", "tests")
    return {n for folder in folders for f in (ROOT / folder).rglob("*.py") for n in names_in(f)}


def exists(citation):
    """A name in a module of the package must be in that module, and any other in some code."""
    parts = citation.split(".")
    for end in range(len(parts) - 1, 0, -1):
        file = (ROOT / PACKAGE).joinpath(*parts[:end]).with_suffix(".py")
        if file.is_file():
            return names_in(file).issuperset(parts[end:])
    return all_names().issuperset(parts)


def missing_from(text):
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    cited = [span for span in re.findall(r"`([^`]+)`", prose) if re.fullmatch(r"[\w.]+", span)]
    links = re.findall(r"\]\((?!https:)([^)#]+)", prose)
    lost = [name for name in cited if not exists(name)]
    return lost + [link for link in links if not (FOLDER / link).exists()]


@pytest.mark.parametrize("page", PAGES)
def test_all_that_the_page_cites_exists(page):
    assert missing_from(PAGES[page]) == []


def test_a_citation_of_nothing_is_noticed():
    text = "`test_of_nothing`, `core.shards.rasterize`, `core.shards.total`, [a](none.md)"
    assert missing_from(text) == ["test_of_nothing", "core.shards.rasterize", "none.md"]


def test_the_index_lists_every_proof_and_every_lemma():
    assert [file for file in PROOFS if f"]({file})" not in PAGES[INDEX]] == []
    assert [name for name in LEMMAS if f"`{name}`" not in PAGES[INDEX]] == []


def test_every_lemma_serves_a_proof():
    assert [name for name in LEMMAS if f"`{name}`" not in "".join(PROOFS.values())] == []


@pytest.mark.parametrize("file", [file for file in PROOFS if subjects(PROOFS[file])])
def test_a_proof_has_its_parts(file):
    headings = re.findall(r"^## (.*)", PROOFS[file], re.MULTILINE)
    assert headings == ["Preconditions", "Postcondition", "Argument", "Stamps"]
