"""A log of auctions, one to a line, in the order in which they took place."""

from dataclasses import dataclass

import numpy as np

from torchopt_lab.bidding.amounts import LARGEST
from torchopt_lab.core.errors import InputError
from torchopt_lab.files.tables.columns import checked_numbers
from torchopt_lab.files.tables.table import Table


@dataclass(frozen=True)
class AuctionLog:
    table: Table
    columns: tuple[int, int]
    """Of the values and the rival bids."""
    values: np.ndarray
    rival_bids: np.ndarray
    payments: np.ndarray | None
    """What was paid at the time, if the log says."""
    has_bids: bool

    def check_payments(self, bids: np.ndarray, whose: str) -> None:
        """No auction charges more than the bid."""
        column = self.table.find("payment")
        if self.payments is not None and column is not None and (above := self.payments > bids).any():
            row = int(above.argmax())
            raise InputError(
                f"{self.table.place(row, column)}: the payment {self.table.cell(row, column)} is above {whose}, "
                f"{bids[row]:.10g}, which no auction charges. Correct the line, or remove the column."
            )


def read_auctions(table: Table, value: str | None, rival_bid: str | None) -> AuctionLog:
    """`value` and `rival_bid` are the columns that the user named. `bid` and `payment` are only checked."""
    columns = _column(table, value, "value", 0), _column(table, rival_bid, "rival_bid", 1)
    if columns[0] == columns[1]:
        raise InputError(f"--value and --rival-bid are both {table.names[columns[0]]!r}. Name two different columns.")
    values, rival_bids = (checked_numbers(table, column, 0, LARGEST, what="amount") for column in columns)
    bids, payments = (
        None if column is None or column in columns else checked_numbers(table, column, 0, LARGEST, blanks=True)
        for column in map(table.find, ("bid", "payment"))
    )
    log = AuctionLog(table, columns, values, rival_bids, payments, bids is not None)
    if bids is not None:
        log.check_payments(bids, "the bid")
    return log


def _column(table: Table, chosen: str | None, name: str, position: int) -> int:
    flag = "--" + name.replace("_", "-")
    if chosen is not None:
        return table.column(chosen, flag)
    if not table.has_header and len(table.names) == 2:
        table.notes.append(f"{table.path} has no header; column {position + 1} was taken as {name}.")
        return position
    found = table.find(name)
    if found is None:
        raise InputError(
            f"{table.path} has no column {name!r}. Its columns are {table.listing()}; name one with {flag}."
        )
    return found
