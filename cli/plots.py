"""Pictures, written whole or not at all."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchopt_lab.cli.terminal import printable
from torchopt_lab.core.atomic import replacing
from torchopt_lab.core.errors import InputError


def picture_format(path: str) -> str:
    suffix = Path(path).suffix.lower()[1:]
    if suffix not in ("png", "svg", "pdf", "jpg", "jpeg"):
        raise InputError(f"{path}: a plot's name must end in .png, .svg, .pdf or .jpg.")
    return suffix


def label(text: str) -> str:
    """A user's name for something, short enough for an axis."""
    return printable(text if len(text) <= 40 else text[:39] + "…")


@contextmanager
def drawing(path: str, *, panels: int = 1, height: float = 4.5) -> Iterator[Any]:
    """Axes to draw on (an array of them for several panels), saved when the block ends."""
    import matplotlib
    from matplotlib.figure import Figure

    # Dollar signs in users' names are not formulas.
    style: Any = {"text.parse_math": False, "text.usetex": False, "axes.spines.top": False, "axes.spines.right": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(2 + 5 * panels, height), dpi=130, layout="constrained")
        yield figure.subplots(1, panels)
        with replacing(path) as file:
            figure.savefig(file, format=picture_format(path))


def bars(axes: Any, names: list[str], values: list[float]) -> None:
    """One named bar for each value, from the top down."""
    axes.barh(range(len(names)), values)
    axes.set_yticks(range(len(names)), [label(name) for name in names])
    axes.invert_yaxis()
