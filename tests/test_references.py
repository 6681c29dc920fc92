"""Every work cited by author and year is in docs/references.md, and every work there is cited."""

import re
import unicodedata
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
REFERENCES = ROOT / "docs" / "references.md"
FOLDERS = ("jaxfa", "docs", "examples", "bench", "tests")

NAME = r"[A-Z][a-z][A-Za-z-]*(?: [A-Z][a-z]+)?"
YEAR = r"(?:18|19|20)\d\d"
CITATION = re.compile(
    rf"\b(?P<authors>(?:{NAME}, )*{NAME} and {NAME}|{NAME}(?: et al\.)?)"
    r"(?:'s?(?: thesis)?)?(?: \(|, )"
    rf"(?P<years>{YEAR}(?:(?:,| and) {YEAR})*)(?=[),;])"
)


def plain(text):
    """On one line, without comment signs or accents."""
    text = re.sub(r"\s+(?:#\s+)?", " ", text).replace("ß", "ss")
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def citations(text):
    found = CITATION.finditer(plain(text))
    return [
        (match["authors"], year) for match in found for year in re.findall(YEAR, match["years"])
    ]


def entries():
    """The surnames and year of each, written as a citation would write them."""
    items = REFERENCES.read_text(encoding="utf-8").split("\n- ")[1:]
    heads = (re.match(rf"(.+?) \(({YEAR})\)\. ", plain(item)) for item in items)
    return [(re.sub(r",(?:[ -][A-Z]\.)+", "", head[1]), head[2]) for head in heads]


def refers_to(citation, entry):
    (cited, cited_year), (authors, year) = citation, entry
    forms = [authors, authors.split(",")[0] + " et al."] if "," in authors else [authors]
    # A capitalised word before the names, as in "See Browne", looks like one of them.
    return cited_year == year and any(re.fullmatch(rf"(\w+,? )?{form}", cited) for form in forms)


@pytest.fixture(scope="module")
def cited():
    """Each citation, with a file that holds it."""
    paths = [*ROOT.glob("*.md"), *(path for name in FOLDERS for path in (ROOT / name).rglob("*"))]
    return {
        citation: str(path.relative_to(ROOT))
        for path in paths
        if path.suffix in {".py", ".md", ".R"} and path not in {REFERENCES, Path(__file__)}
        for citation in citations(path.read_text(encoding="utf-8"))
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("as in Li, Liu\n    # and Zhang (2007).", [("Li, Liu and Zhang", "2007")]),
        ("(Jöreskog, 1967; Ross et al., 2000)", [("Joreskog", "1967"), ("Ross et al.", "2000")]),
        ("(Jennrich, 2001 and 2002)", [("Jennrich", "2001"), ("Jennrich", "2002")]),
        ("is Horn's (1965) method", [("Horn", "1965")]),
        ("(Yamaguchi, 1990, section 3)", [("Yamaguchi", "1990")]),
        ("simulate(2000, rng) for the Treasury, 1942 to 1999", []),
    ],
)
def test_citations_are_found(text, expected):
    assert citations(text) == expected


def test_a_citation_needs_the_right_authors_and_year():
    entry = ("Liu, Rubin and Wu", "1998")
    assert refers_to(("Liu et al.", "1998"), entry)
    assert not refers_to(("Liu and Rubin", "1998"), entry)
    assert not refers_to(("Liu, Rubin and Wu", "1994"), entry)


def test_every_citation_has_an_entry(cited):
    listed = entries()
    assert {c: path for c, path in cited.items() if not any(refers_to(c, e) for e in listed)} == {}


def test_every_entry_is_cited(cited):
    assert [entry for entry in entries() if not any(refers_to(c, entry) for c in cited)] == []


def test_entries_are_in_alphabetical_order():
    keys = [(re.split(", | and ", authors.lower()), year) for authors, year in entries()]
    assert keys == sorted(keys)
