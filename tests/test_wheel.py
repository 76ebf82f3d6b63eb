"""The built wheel, used from a folder that knows nothing of the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np

from tests.test_imports import FOLDERS, ROOT

PROGRAM = """
import sys
sys.modules["mip"] = None
from torchopt_lab.cli import main
assert main.__file__.startswith(sys.argv[1])
for line in sys.argv[2:]:
    print(main.main([*line.split(), "--json"]))
"""


def build_wheel(folder):
    for name in (*FOLDERS, "configs"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    held = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, folder)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=folder, check=True, capture_output=True)
    return zipfile.ZipFile(next(folder.glob("dist/*.whl"))), held


def test_the_wheel_holds_every_file_and_runs_elsewhere_without_cbc(tmp_path):
    wheel, held = build_wheel(tmp_path / "source")
    expected = {name if name.startswith("torchopt_lab/") else f"torchopt_lab/{name}" for name in held}
    assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
    assert "torchopt_lab/py.typed" in expected

    wheel.extractall(site := tmp_path / "site")
    X = np.random.default_rng(0).standard_normal((40, 3))
    np.savetxt(tmp_path / "table.csv", np.c_[X, 2 * X[:, 1]], delimiter=",", header="a,b,c,y", comments="")
    lines = [
        "select table.csv --target y --k 1",
        "train --config configs/svm.yaml",
        "allocate --config vaccine_allocation",
    ]
    ran = subprocess.run(
        [sys.executable, "-c", PROGRAM, str(site), *lines],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stderr
    selection, _, training, _, refusal = map(json.loads, ran.stdout.splitlines())
    assert (selection["selected"], training["status"], refusal) == (["b"], "optimal", 1)
    assert "pip install" in ran.stderr and "Traceback" not in ran.stderr
