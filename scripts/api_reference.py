"""Renders every public name with pdoc."""

import pkgutil
import sys
from importlib import import_module
from pathlib import Path

import pdoc

import torchopt_lab


def public_packages() -> list[str]:
    inner = {found.name for found in pkgutil.iter_modules(torchopt_lab.__path__) if found.ispkg}
    names = [f"torchopt_lab.{name}" for name in sorted(inner | {"modules", "trainers"})]
    return ["torchopt_lab", *(name for name in names if getattr(import_module(name), "__all__", None))]


if __name__ == "__main__":
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc(*public_packages(), output_directory=Path(sys.argv[1]))
    print(f"Open {Path(sys.argv[1], 'index.html')}")
