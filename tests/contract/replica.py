"""Run by `test_replicas.py` as each of two processes: prints how every check went inside a user's DDP model."""

import copy
import json
import sys
import traceback
from datetime import timedelta
from functools import partial

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from tests.contract.case import as_tuple, learnable
from tests.contract.cases.interpretable import B, U
from tests.contract.suite import CASES, assert_close, loss_of
from torchopt_lab import modules


class Network(nn.Module):
    """A user's model, with a parameter and a buffer of its own."""

    def __init__(self, layer, call):
        super().__init__()
        self.inner, self.call, self.gain = nn.ModuleList([layer]), call, learnable(1.0)
        self.register_buffer("running", torch.tensor(dist.get_rank()))

    def forward(self, *inputs):
        return tuple(self.gain * part for part in as_tuple(self.call(self.inner[0], *inputs)))


def assert_trains_as(wrapped, alone, inputs):
    """DDP finds an unused parameter at the second step."""
    for _ in range(2):
        wrapped.module.running.fill_(dist.get_rank())
        outputs = wrapped(*inputs)
        loss_of(outputs).backward()
        assert_close(outputs, as_tuple(wrapped.module.call(alone, *inputs)), 1e-12)
        assert wrapped.module.running == 0
    torch.testing.assert_close(wrapped.module.inner[0].state_dict(), alone.state_dict(), equal_nan=True)


def fitted_before(case, rank):
    """A fit that is partly in parameters becomes the first process's, whole. Any other stays the process's own."""
    inputs = case.inputs(rank)
    layer = case.ready(inputs)
    is_shared = isinstance(layer, modules.MatrixCompletion | modules.TwoSidedCompletion)
    alone = case.ready(case.inputs(0)) if is_shared else copy.deepcopy(layer)
    assert_trains_as(DistributedDataParallel(Network(layer, case.call)), alone, inputs)


def fitted_after(case, rank):
    inputs, layer = case.inputs(rank), case.build().double()
    wrapped = DistributedDataParallel(Network(layer, case.call))
    case.fit(layer, *inputs)
    assert_trains_as(wrapped, copy.deepcopy(layer), inputs)


def bidder(rank):
    """The first process wins nothing, and the second everything, at its full bid."""
    layer, paid = modules.RoSBidder(40, budget=5.0 + 5 * rank), 0.0
    wrapped = DistributedDataParallel(Network(layer, modules.RoSBidder.bid))
    for _ in range(40):
        (bid,) = wrapped(torch.tensor(1.0, dtype=torch.float64))
        bid.backward()
        layer.update(rank, rank * bid.item())
        paid += rank * bid.item()
    assert abs(layer.spend.item() - paid) < 1e-9 and 5 * rank <= paid <= 10 * rank


def held_arguments(rank):
    """As the outermost module, with a tensor argument that differs in shape too."""
    features = U.repeat(1 + rank, 1)
    layer, matrix = modules.TwoSidedCompletion(features, B, 2, learnable(0.5)), features @ B[:, :2].T
    layer.fit(matrix)
    wrapped = DistributedDataParallel(layer)
    for _ in range(2):
        wrapped(matrix).sum().backward()
    assert layer.ridge.grad == 0 and layer.row_features.equal(features)


def predictor(rank):
    layer = modules.LinearPredictor(torch.full((2,), 1.0 + rank), torch.tensor(0.0))
    assert_trains_as(DistributedDataParallel(Network(layer, type(layer).predict)), copy.deepcopy(layer), [torch.eye(2)])


CHECKS = {check.__name__: check for check in (bidder, held_arguments, predictor)} | {
    f"{check.__name__}-{case.name}": partial(check, case)
    for case in CASES
    for check in (fitted_before, fitted_after)[: 2 if case.fit is not None else bool(case.build().state_dict())]
}


def main(rank, meeting):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{meeting}", timedelta(seconds=120), 2, rank)
    outcomes = {}
    for name, check in CHECKS.items():
        try:
            outcomes[name] = check(rank)
        except Exception:
            outcomes[name] = traceback.format_exc()
            # The two are out of step from here on.
            break
    print(json.dumps(outcomes), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
