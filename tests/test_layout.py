"""What each folder holds, and the ideas that exist once."""

import ast
from importlib import import_module
from pathlib import Path

import pytest
from torch import nn

from tests.test_imports import FAMILIES, ROOT, SOURCES, nodes


# Neither is a layer, so they have no answer to differentiate.
@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"optim", "imputation"}))
def test_every_family_has_its_entry_problem_and_gradient(family):
    files = {file.name for file in (ROOT / "torchopt_lab" / family).glob("*.py")}
    assert {"solve.py", "problem.py", "gradient.py"} <= files


def test_modules_holds_only_modules():
    for file in (file for file in SOURCES if file.parts[0] == "modules" and file.stem != "__init__"):
        source = import_module(f"torchopt_lab.modules.{file.stem}")
        for node in (node for node in nodes(file) if isinstance(node, ast.ClassDef)):
            assert issubclass(getattr(source, node.name), nn.Module), f"{file}: {node.name}"


def is_own(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def test_no_trainer_touches_a_private_name():
    touched = [
        f"{file}: {ast.unparse(node)}"
        for file in SOURCES
        for node in nodes(file)
        if file.parts[0] == "trainers"
        and isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.startswith("__")
        and node.attr not in ("_replace", "_asdict", "_fields", "_make")
        and not is_own(node.value)
    ]
    assert not touched


def test_results_are_built_in_one_place():
    built = [
        f"{file}: {node.func.id}"
        for file in SOURCES
        for node in nodes(file)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id.endswith("Result")
    ]
    assert not built


def test_tests_mirror_the_source():
    folders = {file.parent.relative_to(ROOT / "tests") for file in (ROOT / "tests").glob("*/**/test_*.py")}
    across_families = {Path("contract"), Path("certificates")}
    for folder in folders - across_families:
        assert (ROOT / folder).is_dir() or (ROOT / "torchopt_lab" / folder).is_dir(), folder
