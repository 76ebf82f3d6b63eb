"""The history of a solve on a flat batch, as the user sees it."""

import torch

from torchopt_lab.core.result import Record


def reshaped(history: tuple[Record, ...], batch: torch.Size) -> tuple[Record, ...]:
    """In the batch's own shape, as ordinary tensors. Every record must have a bound."""
    if not history:
        return ()
    columns = (torch.stack(column).view(-1, *batch) for column in list(zip(*history, strict=True))[2:])
    return tuple(Record(*record[:2], *values) for record, *values in zip(history, *columns, strict=True))
