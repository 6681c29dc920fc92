"""The Python blocks of the README, CONTRIBUTING.md and the docs run, a namespace to a page."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def python_blocks(text):
    """Each block, after enough blank lines for a traceback to give its line on the page."""
    return [
        "\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1])
        for match in BLOCK.finditer(text)
    ]


def test_blocks_are_found_with_their_line_numbers():
    text = "```sh\nls\n```\n```python\na = 1\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert python_blocks(text) == ["\n" * 4 + "a = 1\n", "\n" * 8 + "b = 2\n"]


@pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    blocks, namespace = python_blocks(text), {"__name__": "__main__"}
    assert len(blocks) == text.count("```python"), "a block is not closed, or is oddly fenced"
    for block in blocks:
        exec(compile(block, str(page), "exec"), namespace)
