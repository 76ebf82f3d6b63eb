import numpy as np
import torch

from tests.bidding.reference import paced
from tests.contract.case import Case, Units
from torchopt_lab.modules import RoSBidder

ROUNDS, HORIZON, ROS, BUDGET = 6, 20, 1.5, 3.0


def log(seed):
    return tuple(torch.from_numpy(np.random.default_rng(seed).uniform(0.1, 1, (2, ROUNDS)) * [[1.0], [0.4]]))


def played(smoothing):
    return lambda bidder, values, rivals: bidder.replay(values, rivals, smoothing=smoothing).solution.bids.to(values)


def reference(smoothing, earlier):
    def bids(bidder, values, rivals):
        logs = (np.tile(part.numpy(), 1 + earlier) for part in (values, rivals))
        return paced(*logs, HORIZON, ROS, BUDGET, smoothing)[-ROUNDS:]

    return bids


def build(unit=1.0):
    return RoSBidder(HORIZON, ROS, BUDGET * unit)


CASES = [
    Case("RoSBidder-smooth", build, log, reference(0.1, 0), played(0.1)),
    Case(
        "RoSBidder-fitted",
        build,
        log,
        reference(None, 1),
        played(None),
        RoSBidder.fit,
        smooth=(),
        units=Units((1, 1), (1,), build),
    ),
]
