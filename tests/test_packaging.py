import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from torchopt_lab.cli.commands import SUMMARIES

ROOT = Path(__file__).parent.parent
LAYERS = ["torchopt_lab", "modules", "trainers", "cli"]
SOURCES = [file.relative_to(ROOT) for folder in LAYERS for file in (ROOT / folder).rglob("*.py")]


def test_every_source_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(file.parent.parts) for file in SOURCES}
    assert set(listed) == {name if name.startswith("torchopt_lab") else f"torchopt_lab.{name}" for name in folders}


def test_imports_point_one_way():
    for file in SOURCES:
        higher = [f"torchopt_lab.{layer}" for layer in LAYERS[LAYERS.index(file.parts[0]) + 1 :]]
        for node in ast.walk(ast.parse((ROOT / file).read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names]
                assert not any(name.startswith(tuple(higher)) for name in names), file


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("from torchopt_lab import *; from torchopt_lab.modules import *", "lightning mip pandas pyarrow matplotlib"),
        ("from torchopt_lab.cli.main import main; main(['--help'])", "torch numpy rich"),
    ],
    ids=["layers", "help"],
)
def test_heavy_imports_are_lazy(program, unwanted, tmp_path):
    listing = [sys.executable, "-c", f"{program}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(listing, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.splitlines()[-1]
    assert not set(loaded.split()) & set(unwanted.split())


@pytest.mark.parametrize("name", SUMMARIES)
def test_every_command_has_help(command, name):
    outcome = command(name, "--help")
    assert outcome.code == 0 and "--json" in outcome.out
