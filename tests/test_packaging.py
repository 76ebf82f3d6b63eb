import ast
import graphlib
import subprocess
import sys
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

from torchopt_lab.cli.commands import SUMMARIES

ROOT = Path(__file__).parent.parent
LAYERS = ["torchopt_lab", "modules", "trainers", "cli"]
SOURCES = [file.relative_to(ROOT) for folder in LAYERS for file in (ROOT / folder).rglob("*.py")]


@cache
def imports(file):
    nodes = ast.walk(ast.parse((ROOT / file).read_text()))
    statements = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    return [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for node in statements for alias in node.names]


def test_imports_point_one_way():
    for file in SOURCES:
        higher = tuple(f"torchopt_lab.{layer}" for layer in LAYERS[LAYERS.index(file.parts[0]) + 1 :])
        assert not any(name.startswith(higher) for name in imports(file)), file


def test_the_floor_needs_no_family_and_families_form_no_cycle():
    needs = defaultdict(set)
    for file in SOURCES:
        if file.parts[0] == "torchopt_lab" and len(file.parts) > 2:
            used = {name.split(".")[1] for name in imports(file) if name.startswith("torchopt_lab.")}
            needs[file.parts[1]] |= used - {file.parts[1]}
    assert not needs["core"]
    assert not any("files" in used for used in needs.values())
    graphlib.TopologicalSorter(needs).prepare()


@pytest.mark.parametrize(
    ("library", "homes"),
    [
        ("lightning", ("trainers/", "cli/commands/train.py")),
        ("mip", ("torchopt_lab/cutting/cbc.py",)),
        ("pyarrow", ("torchopt_lab/files/", "cli/")),
        ("matplotlib", ("cli/",)),
    ],
)
def test_heavy_libraries_stay_in_their_homes(library, homes):
    users = [file.as_posix() for file in SOURCES if library in {name.split(".")[0] for name in imports(file)}]
    assert users and not [file for file in users if not file.startswith(homes)]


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
