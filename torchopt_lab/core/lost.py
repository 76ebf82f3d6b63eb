"""One error for a process that has gone, whichever transport noticed."""

import re

import torch.distributed as dist

LOST = (
    "Another process of this run has ended or cannot be reached, so this one stops. It may have been killed, or have "
    "run out of memory. Resume from the last checkpoint."
)
_REPORTS = re.compile(r"(?is)gloo.*(closed by peer|reset by peer|broken pipe|socket closed)|remote process exited")
"""gloo raises a plain RuntimeError, and NCCL one class for every failure, so only the text tells."""


def is_lost(error: BaseException) -> bool:
    if not isinstance(error, RuntimeError) or not dist.is_available():
        return False
    return isinstance(error, dist.DistNetworkError) or str(error) == LOST or bool(_REPORTS.search(str(error)))


def reword(error: BaseException) -> None:
    """In place, for a hook that is shown an error but cannot raise another. The transport's text becomes a note."""
    if is_lost(error) and str(error) != LOST:
        vars(error).setdefault("__notes__", []).append(str(error))
        error.args = (LOST,)
