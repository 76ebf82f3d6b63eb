"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torchopt_lab.core.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The file that `path` names. Commands call this before the work, so that a typo wastes none."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a folder or a device. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"{path}: the folder {target.parent} does not exist. Create it, or write elsewhere.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise InputError(f"{path}: no permission to write there. Choose another place.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has ended well."""
    with drafted(check_writable(path), secrets.token_hex(4)) as draft, open(draft, "xb") as file:
        yield file


@contextmanager
def drafted(target: Path, tag: str) -> Iterator[Path]:
    """Where to write what then replaces `target`, for writers that take a path. A kill leaves this draft behind."""
    draft = target.with_name(f".{target.name[:40]}.{tag}.part")
    try:
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, f"{target} could not be written, and is as it was: {error.strerror}") from error
    finally:
        draft.unlink(missing_ok=True)
