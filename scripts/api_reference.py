"""Renders every public name with pdoc."""

import pkgutil
import sys
from importlib import import_module
from pathlib import Path
from types import FunctionType

import pdoc

import torchopt_lab


def public_packages() -> list[str]:
    inner = {found.name for found in pkgutil.iter_modules(torchopt_lab.__path__) if found.ispkg}
    names = [f"torchopt_lab.{name}" for name in sorted(inner | {"modules", "trainers"})]
    return ["torchopt_lab", *(name for name in names if getattr(import_module(name), "__all__", None))]


def tidy(kind: type) -> None:
    """Hides the hooks that only the Lightning driver calls, and the text that Python and Lightning fill in."""
    for name, member in vars(kind).items():
        if str(member.__doc__).startswith("Alias for field"):
            member.__doc__ = ""
        elif kind.__module__.startswith("torchopt_lab.trainers") and isinstance(member, FunctionType | property):
            member.__doc__ = member.__doc__ or "See above." if name in ("__init__", "model") else "@private"


if __name__ == "__main__":
    for package in map(import_module, public_packages()):
        for public in (getattr(package, name) for name in package.__all__):
            if isinstance(public, type):
                tidy(public)
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc(*public_packages(), output_directory=Path(sys.argv[1]))
    print(f"Open {Path(sys.argv[1], 'index.html')}")
