"""The compiled search: beside R's leaps, on threads and processes, on groups, and on batches beside OMP."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist
from sklearn.linear_model import orthogonal_mp
from torch import Tensor

from benchmarks.harness import THREADS, Bench, Skipped
from benchmarks.imputer import published
from benchmarks.subset import real
from torchopt_lab import Status
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.reduce import all_processes
from torchopt_lab.core.rows import Rows
from torchopt_lab.modules import SparseRegression
from torchopt_lab.subset.least_squares import Regression
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.solve import prepare

_LEAPS = """
table <- as.matrix(read.csv(commandArgs(TRUE)[1]))
seconds <- system.time(leaps::regsubsets(table[, -ncol(table)], table[, ncol(table)], nvmax = {k}, really.big = TRUE))
cat(seconds[["elapsed"]])
"""
_FIRST_CALL = """
import time, torch
from torchopt_lab.modules import SparseRegression
X = torch.randn(50, 30) + 3 * torch.randn(50, 1)
started = time.perf_counter()
SparseRegression(8).solve(X, torch.randn(50))
print(time.perf_counter() - started)
"""
_HARD = "communities_crime.csv", 10


def first_call(bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for title in ("compiling", "from the cache"):
            seconds = subprocess.check_output(
                [sys.executable, "-c", _FIRST_CALL], env=os.environ | {"NUMBA_CACHE_DIR": folder}
            )
            bench.say(f"{title}: {float(seconds):.1f} s")


def against_leaps(bench: Bench, k: int) -> None:
    """leaps has no ridge, and finds every size up to k. So do we here."""
    if shutil.which("Rscript") is None:
        raise Skipped("it needs Rscript, with the package leaps")
    X, y = real("diabetes64.csv")
    seconds, path = bench.time({"": partial(SparseRegression(k, 0.0).path, X, y)})[""]
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(torch.column_stack([X, y]).numpy()).to_csv(file := Path(folder, "table.csv"), index=False)
        theirs = float(subprocess.check_output(["Rscript", "-e", _LEAPS.format(k=k).strip().replace("\n", ";"), file]))
    proved = sum(own.status == Status.OPTIMAL for own in path)
    bench.say(
        f"ours {seconds:.3f} s, {proved} of {len(path)} sizes proved; leaps {theirs:.1f} s, {theirs / seconds:.0f}x"
    )


def on_threads(count: int) -> float:
    torch.set_num_threads(count)
    objective = SparseRegression(_HARD[1]).solve(*real(_HARD[0])).objective.item()
    torch.set_num_threads(THREADS)
    return objective


def _one_of_two(rank: int, folder: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    (X, y), processes, settings = real(_HARD[0]), Processes(rank, 2, all_processes), Settings(_HARD[1])
    SparseRegression(5).solve(X, y)
    own = processes.span(0, len(y))
    dist.barrier()
    budget, rows = Budget(Limits(1e-4)), Rows([X[own.start : own.stop], y[own.start : own.stop]], processes, own.start)
    regression = Regression(rows, X.shape[1], 1.0, intercept=True)
    result = prepare(regression, settings.rules(X.shape[1], X.device), settings, budget).solve()
    Path(folder, str(rank)).write_text(f"{result.seconds:.3f} s, objective {result.objective:.6f}")
    dist.destroy_process_group()


def sharing(bench: Bench) -> None:
    bench.compare({f"{count} thread(s)": partial(on_threads, count) for count in (2, 1)}, "objective {:.6f}".format)
    for _ in range(bench.repeats):
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(_one_of_two, (folder,), 2)
            bench.say(f"2 processes of 1 thread: {Path(folder, '0').read_text()}")


def groups(bench: Bench) -> None:
    """The Ames houses: ten measurements and ten categories."""
    numbers = "Lot_Area Year_Built Year_Remod_Add Total_Bsmt_SF First_Flr_SF Gr_Liv_Area Full_Bath Fireplaces"
    numbers += " Garage_Cars Wood_Deck_SF"
    categories = "MS_Zoning Lot_Shape Land_Contour Lot_Config Condition_1 Bldg_Type House_Style Overall_Cond Foundation"
    frame, names = published("modeldata", "ames"), f"{numbers} {categories} Garage_Type".split()
    parts = [pd.get_dummies(frame[[name]]).to_numpy(float) for name in names]
    X, y = torch.tensor(np.hstack(parts)), torch.tensor(frame["Sale_Price"].to_numpy(float)).log()
    X, labels = (X - X.mean(0)) / X.std(0), np.repeat(range(len(parts)), [part.shape[1] for part in parts])
    bench.compare(
        {
            f"{k} of {len(parts)}, {len(labels)} columns": partial(SparseRegression(k, groups=labels).solve, X, y)
            for k in range(3, 9)
        },
        lambda result: Status(int(result.status)).name,
    )


def mean_error(X: Tensor, y: Tensor, weight: Tensor | np.ndarray) -> str:
    return f"mean squared error {(y - (X @ torch.as_tensor(weight)[..., None])[..., 0]).square().sum(1).mean():.4f}"


def small_problems(bench: Bench) -> None:
    """Without a ridge or an intercept, as OMP has none."""
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(256, 40, 20, generator=generator, dtype=torch.float64)
    y, layer = X[..., :3].sum(2) + 2 * torch.randn(256, 40, generator=generator), SparseRegression(3, 0.0, False)

    def both_ways() -> Tensor:
        result = layer.solve(X.clone().requires_grad_(), y.clone().requires_grad_())
        result.solution.weight.square().sum().backward()
        assert (result.status == Status.OPTIMAL).all()
        return result.solution.weight.detach()

    def pursuit() -> np.ndarray:
        return np.stack(
            [orthogonal_mp(own, target, n_nonzero_coefs=3) for own, target in zip(X.numpy(), y.numpy(), strict=True)]
        )

    Bench(max(bench.repeats, 9)).compare(
        {"proved, forward and backward": both_ways, "OMP": pursuit}, partial(mean_error, X, y)
    )


def dictionary(bench: Bench) -> None:
    generator = torch.Generator().manual_seed(0)
    atoms = torch.nn.functional.normalize(torch.randn(64, 128, generator=generator, dtype=torch.float64), dim=0)
    codes = torch.randn(256, 128, generator=generator) * (torch.rand(256, 128, generator=generator).argsort(1) < 8)
    y = codes.double() @ atoms.T + 0.1 * torch.randn(256, 64, generator=generator)
    contenders = {"swaps": lambda: SparseRegression(5, 0.0, False, method="swaps")(atoms, y).weight} | {
        name: lambda gram=gram: orthogonal_mp(atoms.numpy(), y.numpy().T, n_nonzero_coefs=5, precompute=gram).T
        for name, gram in (("OMP", False), ("OMP on the Gram matrix", True))
    }
    Bench(max(bench.repeats, 9)).compare(contenders, partial(mean_error, atoms, y))


WORKLOADS = {
    "the first call": first_call,
    **{f"diabetes64 beside leaps, k = {k}": partial(against_leaps, k=k) for k in (8, 10)},
    "threads and processes": sharing,
    "groups": groups,
    "256 problems of 40 x 20, k = 3": small_problems,
    "256 signals, a 64 x 128 dictionary, k = 5": dictionary,
}
