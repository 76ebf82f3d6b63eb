"""MkDocs hooks that add the pages which are not in docs/: the README, CONTRIBUTING.md and the reference."""

import contextlib
import io
import pkgutil
import re
import shutil
import tempfile
from importlib import import_module
from pathlib import Path
from types import ModuleType

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

import torchopt_lab
from torchopt_lab.cli.commands import SUMMARIES
from torchopt_lab.cli.main import main

ROOT = Path(__file__).parent.parent
MAPPED = ("modules", "estimators", "trainers")
TOP_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_layout = tempfile.TemporaryDirectory()


def public_packages() -> list[ModuleType]:
    families = {found.name for found in pkgutil.iter_modules(torchopt_lab.__path__) if found.ispkg} - set(MAPPED)
    names = ["torchopt_lab", *(f"torchopt_lab.{name}" for name in (*MAPPED, *sorted(families)))]
    return [package for package in map(import_module, names) if getattr(package, "__all__", None)]


@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    # mkdocstrings reads the source, and cannot follow the package-dir mapping. So it gets the installed layout.
    installed = Path(_layout.name, "torchopt_lab")
    for folder, place in {"torchopt_lab": installed, **{name: installed / name for name in MAPPED}}.items():
        shutil.copytree(ROOT / folder, place, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True)
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_layout.name]
    pages = [{package.__name__: f"reference/{package.__name__}.md"} for package in public_packages()]
    config.nav.append({"Reference": [*pages, "reference/flags.md"]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {page: _moved_into_docs((ROOT / name).read_text()) for name, page in TOP_PAGES.items()}
    pages |= {f"reference/{package.__name__}.md": _reference(package) for package in public_packages()}
    pages["reference/flags.md"] = "\n\n".join(["# Every flag", *map(_help, SUMMARIES)])
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Leads links to the top-level files to their pages, and a layer's name in a guide to its reference."""
    for name, page in TOP_PAGES.items():
        markdown = markdown.replace(f"](../{name}", f"]({page}")
    layers = "|".join(import_module("torchopt_lab.modules").__all__)
    # Fenced code, headings and existing links are matched first, and left as they are.
    pattern = rf"(?ms)^ *```.*?^ *```|^#[^\n]*|\[[^\]\n]*\]|`({layers})`"
    return re.sub(pattern, lambda hit: f"[{hit[0]}][torchopt_lab.modules.{hit[1]}]" if hit[1] else hit[0], markdown)


def _moved_into_docs(text: str) -> str:
    return re.sub(r"\]\((?=README|CONTRIBUTING)", "](../", text).replace("](docs/", "](")


def _reference(package: ModuleType) -> str:
    # A trainer's other methods are hooks that only Lightning calls.
    options = "\n    options:\n      members: [__init__]" if package.__name__ == "torchopt_lab.trainers" else ""
    entries = [f"::: {package.__name__}.{name}{options}" for name in package.__all__ if not name.startswith("_")]
    return "\n\n".join([f"# {package.__name__}", package.__doc__ or "", *entries])


def _help(command: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main([command, "--help"])
    return f"## {command}\n\n```text\n{printed.getvalue()}```"
