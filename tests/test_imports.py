"""The layout's rules: which folder may import which, and what each holds."""

import ast
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = ["torchopt_lab", "modules", "estimators", "trainers", "cli"]
SOURCES = sorted(file.relative_to(ROOT) for folder in FOLDERS for file in (ROOT / folder).rglob("*.py"))

FAMILY = "a family"
LEVELS = [
    ["core"],
    ["linalg", "mip"],
    [FAMILY],
    ["datasets", "files", "modules"],
    ["estimators"],
    ["trainers"],
    ["cli"],
]
LEVEL = {name: height for height, names in enumerate(LEVELS) for name in names}
BUILT_ON = {
    "subset": {"cutting"},
    "logistic": {"subset"},
    "linear": {"cutting"},
    "knapsack": {"cutting", "linear"},
    "interpretable": {"completion", "subset", "cutting"},
    "imputation": {"completion"},
    "vaccine": {"epidemic"},
}
"""The families whose mathematics needs another's."""
PACKAGES = {file.parts[1] for file in SOURCES if file.parts[0] == "torchopt_lab" and len(file.parts) > 2}
FAMILIES = sorted(PACKAGES - set(LEVEL))


def package_of(file):
    return file.parts[1] if file.parts[0] == "torchopt_lab" else file.parts[0]


def nodes(file):
    return ast.walk(ast.parse((ROOT / file).read_text()))


@cache
def imports(file):
    statements = [node for node in nodes(file) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert not any(getattr(node, "level", 0) for node in statements), f"{file} has a relative import"
    return [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for node in statements for alias in node.names]


def may_import(own, other):
    # The top-level package gives the public names of the floor, and `Observed`.
    other = other if other in PACKAGES | set(FOLDERS) else "completion"
    if own == other or other in BUILT_ON.get(own, ()):
        return True
    return LEVEL.get(other, LEVEL[FAMILY]) < LEVEL.get(own, LEVEL[FAMILY])


def test_imports_point_one_way():
    wrong = [
        f"{file} imports {name}"
        for file in SOURCES
        for name in imports(file)
        if name.startswith("torchopt_lab.") and not may_import(package_of(file), name.split(".")[1])
    ]
    assert not wrong


def test_the_reader_of_tables_knows_no_format_task_or_family():
    allowed = ("torchopt_lab.core.", "torchopt_lab.files.tables.")
    for file in (file for file in SOURCES if file.parent == Path("torchopt_lab/files/tables")):
        assert all(name.startswith(allowed) for name in imports(file) if name.startswith("torchopt_lab")), file


def test_no_private_name_is_imported():
    assert not [(file, name) for file in SOURCES for name in imports(file) if "._" in name and "__" not in name]


@pytest.mark.parametrize(
    ("library", "homes"),
    [
        ("lightning", ("trainers/", "cli/commands/train.py")),
        ("mip", ("torchopt_lab/mip/cbc.py",)),
        ("highspy", ("torchopt_lab/mip/",)),
        ("pyarrow", ("torchopt_lab/files/", "cli/")),
        ("matplotlib", ("cli/",)),
        ("sklearn", ("estimators/",)),
    ],
)
def test_heavy_libraries_stay_in_their_homes(library, homes):
    users = [file.as_posix() for file in SOURCES if library in {name.split(".")[0] for name in imports(file)}]
    assert users and not [file for file in users if not file.startswith(homes)]


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        (
            "from torchopt_lab import *; from torchopt_lab.modules import *",
            "lightning mip highspy numba pandas pyarrow matplotlib sklearn",
        ),
        ("from torchopt_lab.cli.main import main; main(['--help'])", "torch numpy rich"),
    ],
    ids=["layers", "help"],
)
def test_heavy_imports_are_lazy(program, unwanted, tmp_path):
    listing = [sys.executable, "-c", f"{program}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(listing, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.splitlines()[-1]
    assert not set(loaded.split()) & set(unwanted.split())
