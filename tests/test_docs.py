"""Runs the examples: those in docstrings, and each page's Python blocks as one program."""

import doctest
import re
from importlib import import_module
from inspect import getdoc, isfunction, signature
from pathlib import Path
from typing import Any

import pytest
import yaml

import torchopt_lab
from tests.public_surface import public_packages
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
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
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


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == torchopt_lab.__version__


@pytest.mark.parametrize("name", sorted(set(modules.__all__) - {"LinearPredictor"}))
def test_every_layer_says_what_it_returns_raises_and_rests_on(name):
    kind = getattr(modules, name)
    assert "References:" in kind.__doc__
    for entry in {"solve", "fit", "plan"} & set(vars(kind)):
        assert all(section in getdoc(getattr(kind, entry)) for section in ("Returns:", "Raises:")), entry


def test_no_public_parameter_is_typed_as_any():
    public = [getattr(package, name) for package in public_packages() for name in package.__all__]
    for kind in [value for value in public if isinstance(value, type) and "trainers" not in value.__module__]:
        public += [getattr(kind, name) for name in vars(kind) if not name.startswith("_")]
    public = [value.__init__ if isinstance(value, type) else getattr(value, "__func__", value) for value in public]
    loose = [
        f"{function.__qualname__}({parameter.name})"
        for function in filter(isfunction, public)
        for parameter in signature(function).parameters.values()
        if parameter.annotation in (Any, Any | None)
    ]
    assert not loose
