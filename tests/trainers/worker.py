"""Run by the tests, as each of several processes: fits the problems that are named, and prints the objectives."""

import json
import os
import sys

import lightning
import torch

from tests.trainers.fitting import fit
from tests.trainers.problems import PROBLEMS
from torchopt_lab.mip.cbc import Cbc


class Die(lightning.Callback):
    def on_train_epoch_end(self, trainer, module):
        if trainer.global_rank == 1 and trainer.current_epoch == 2:
            os._exit(3)


def refuse(*_, **__):
    raise RuntimeError("CBC broke")


def main(size, jobs):
    torch.set_num_threads(1)
    options, objectives = {"devices": size, "strategy": "ddp"}, []
    for name, rows in jobs:
        objectives.append(fit(*PROBLEMS[name](rows=rows)[:2], **options).result.objective.item())
    Cbc.solve = refuse
    try:
        fit(*PROBLEMS["knapsack-exact"]()[:2], **options)
    except RuntimeError as error:
        print(json.dumps({"objectives": objectives, "failure": str(error)}), flush=True)
    fit(*PROBLEMS["svm-newton"]()[:2], **options, callbacks=[Die()])


if __name__ == "__main__":
    main(int(sys.argv[1]), json.loads(sys.argv[2]))
