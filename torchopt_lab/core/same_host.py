"""Sums among processes on one machine, through local sockets.

gloo hands each message to a thread of its own. Where every core is busy, that thread waits milliseconds for its turn.
"""

import socket
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor

from torchopt_lab.core.lost import LOST


class SameHost:
    """The first process adds up the others' parts in the order of their ranks, and answers each."""

    def __init__(self, links: list[socket.socket], is_first: bool) -> None:
        self._links, self._is_first = links, is_first

    @classmethod
    def connected(cls) -> "SameHost | None":
        """All processes of the default group call it together. None if any cannot reach the first one's socket."""
        rank, size, links = dist.get_rank(), dist.get_world_size(), list[socket.socket]()
        with ExitStack() as stack:
            address: list[str | None] = [None]
            if rank == 0:
                with suppress(OSError, AttributeError):
                    # Only this user can enter the folder.
                    path = str(Path(stack.enter_context(tempfile.TemporaryDirectory()), "sums"))
                    listener = stack.enter_context(socket.create_server(path, family=socket.AF_UNIX, backlog=size))  # type: ignore[arg-type]
                    address = [path]
            dist.broadcast_object_list(address)
            for turn in range(1, size):
                if rank == turn and address[0] is not None:
                    with suppress(OSError):
                        link = socket.socket(socket.AF_UNIX)
                        link.connect(address[0])
                        links.append(link)
                dist.all_reduce(reached := torch.tensor(len(links) * (rank == turn), device="cpu"))
                if not reached:
                    return None
                if rank == 0:
                    links.append(listener.accept()[0])
        return cls(links, rank == 0)

    def add_up_(self, own: Tensor) -> Tensor:
        """In place, for a contiguous tensor."""
        try:
            if self._is_first:
                for link in self._links:
                    own += _received(link, torch.empty_like(own))
            for link in self._links:
                link.sendall(_bytes(own))
            return own if self._is_first else _received(self._links[0], own)
        except OSError as error:
            # The others wait on this process, which may catch the error and live on.
            self.close()
            raise dist.DistNetworkError(LOST) from error

    def close(self) -> None:
        for link in self._links:
            link.close()


def _bytes(tensor: Tensor) -> memoryview:
    return tensor.detach().view(-1).view(torch.uint8).numpy().data


def _received(link: socket.socket, into: Tensor) -> Tensor:
    space = _bytes(into)
    while len(space):
        if not (count := link.recv_into(space)):
            raise ConnectionResetError
        space = space[count:]
    return into
