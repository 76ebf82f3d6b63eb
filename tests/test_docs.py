"""Runs the examples: those in docstrings, and each page's Python blocks as one program."""

import doctest
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from tests.test_imports import ROOT, SOURCES
from torchopt_lab import modules

PAGES = [
    page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))) if "```python" in page.read_text()
]


@pytest.mark.parametrize("file", [file for file in sorted(SOURCES) if ">>> " in (ROOT / file).read_text()], ids=str)
def test_docstring_examples(file):
    name = ".".join(file.with_suffix("").parts).removeprefix("torchopt_lab.").removesuffix(".__init__")
    outcome = doctest.testmod(import_module(f"torchopt_lab.{name}"), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))
    exec(compile(program, str(page), "exec"), {"__name__": "example"})


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            linked = Path(page.parent, target or page.name)
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert anchor in [heading.replace(" ", "-") for heading in headings], f"{page.name}: #{anchor}"


def test_the_readme_lists_every_page():
    assert not [
        page for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in (ROOT / "README.md").read_text()
    ]


def test_the_api_reference_describes_every_layer(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/api_reference.py", tmp_path], cwd=tmp_path, check=True)
    page = (tmp_path / "torchopt_lab/modules.html").read_text()
    for name in modules.__all__:
        assert f'id="{name}"' in page and getattr(modules, name).__doc__
