"""Finds the packages, which pyproject.toml cannot do for the folders that live outside torchopt_lab/."""

from setuptools import find_packages, setup

FOLDERS = {"torchopt_lab": "torchopt_lab"} | {
    f"torchopt_lab.{name}": name for name in ("modules", "estimators", "trainers", "cli", "configs")
}
INNER = [f"{package}.{inner}" for package, folder in FOLDERS.items() for inner in find_packages(folder)]

setup(package_dir=FOLDERS, packages=[*FOLDERS, *INNER])
