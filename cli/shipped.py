"""The configs that come with the package, so that they are at hand outside a checkout."""

import argparse
from importlib.resources import files
from pathlib import Path

from torchopt_lab.cli.options import InputFile


def config_file(text: str) -> InputFile:
    """The argument type of `--config`: the user's own file, or else a shipped one named `svm` or `configs/svm.yaml`."""
    if Path(text).is_file():
        return InputFile(text)
    folder = Path(str(files("torchopt_lab.configs")))
    shipped = sorted(folder.glob("*.yaml"))
    for path in shipped:
        # Not `svm.yaml`, which is more likely the user's own copy, sought in the wrong folder.
        if Path(text) in (Path(path.stem), Path("configs", path.name)):
            return InputFile(path)
    names = ", ".join(path.stem for path in shipped)
    raise argparse.ArgumentTypeError(f"{text}: no such file. Check the path, or name a config from {folder}: {names}")
