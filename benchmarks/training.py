"""Lightning beside the plain loop, two processes beside one, a model of many, and the memory of streaming."""

import copy
import json
import logging
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import pandas as pd
import torch
from lightning.pytorch.loggers import CSVLogger

from benchmarks.harness import Bench, in_fresh_process
from benchmarks.lockstep import Link, played
from benchmarks.svm import sample
from torchopt_lab import Observed, modules, trainers
from torchopt_lab.datasets.clicks import planted_clicks
from torchopt_lab.datasets.matrices import planted as planted_ratings
from torchopt_lab.datasets.regressions import planted

LINK, FASTER = Link(10e-6, 10e9), 20
"""Assumed, not measured: a cluster's network, and how many of this machine's cores a faster device is worth."""
SCALED = ("completion", "implicit completion", "SVM", "sparse regression", "sparse logistic regression")


def fit(module: Any, data: Any, **options: Any) -> Any:
    """With a logger and checkpoints, as `torchopt-lab train` runs."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        keeping = {"logger": CSVLogger(folder), "callbacks": [trainers.SolverCheckpoint(folder)]}
        quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        lightning.Trainer(accelerator="cpu", max_epochs=-1, **keeping, **quiet, **options).fit(module, data)
    return module.result


def workload(name: str, sweeps: int = 12) -> tuple[Any, Any, Any]:
    """A Lightning module, its data, and the same solve by the plain layer."""
    if name == "completion":
        observed, options = (
            planted_ratings(100_000, 1000, 10, 0.95, noise=0.1).observed(),
            {"tol": 0.0, "max_iter": sweeps},
        )
        return (
            trainers.CompletionModule(**options),
            trainers.ObservedData(observed),
            partial(modules.MatrixCompletion(1000, **options).fit, observed),
        )
    X, y = sample(None, 54)
    return trainers.SVMModule(), trainers.TensorData(X, y), partial(modules.SVM().solve, X, y)


def overhead(bench: Bench) -> None:
    module, data, plain = workload("completion", sweeps=120)
    contenders = {"plain loop": plain, "Lightning": partial(fit, module, data)}
    bench.compare(contenders, lambda result: f"objective {result.objective:.7g}, {result.iterations} steps")


def _one_run(name: str, devices: int) -> None:
    """Run as a script, which is how Lightning starts the other processes."""
    torch.set_num_threads(1)
    module, data, _ = workload(name, sweeps=20)
    result = fit(module, data, devices=devices)
    if module.processes.leader:
        print(json.dumps([result.seconds, result.objective.item(), module.bytes_reduced / result.iterations]))


def processes(bench: Bench, name: str) -> None:
    """The time is the solve's, from sharding on; starting Python and making the data are left out on both sides."""
    runs: dict[int, list] = {1: [], 2: []}
    for _ in range(bench.repeats):
        for devices, own in runs.items():
            command = [sys.executable, "-m", "benchmarks.training", name, str(devices)]
            own.append(json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1]))
    alone = sorted(runs[1])[bench.repeats // 2][0]
    for devices, own in runs.items():
        seconds, objective, traffic = sorted(own)[bench.repeats // 2]
        bench.say(
            f"{devices} process(es) {seconds:7.2f} s {alone / seconds:5.2f}x   "
            f"objective {objective:.8g}, {traffic:,.0f} bytes per step"
        )


def _to_scale(name: str) -> tuple[str, Any]:
    """A description, and a function that makes one process's module and data."""
    sweeps = {"tol": 0.0, "max_iter": 10}
    if name == "completion":
        observed = planted_ratings(100_000, 1000, 10, 0.95, noise=0.1).observed()
        return "100,000 x 1,000, 5 million entries, rank 10", lambda: (
            trainers.CompletionModule(**sweeps),
            trainers.ObservedData(observed),
        )
    if name == "implicit completion":
        users, items = planted_clicks(100_000, 1000, 2_000_000)
        clicks = Observed.from_coo(users, items, np.ones(len(users), np.float32), (100_000, 1000))
        return "100,000 x 1,000, 2 million clicks, rank 16", lambda: (
            trainers.CompletionModule(16, "implicit", **sweeps),
            trainers.ObservedData(clicks),
        )
    X, y, _ = planted(200_000 if "logistic" in name else 1_000_000, 50, 5, noise=1.0, correlation=0.5)
    module, target = {
        "SVM": (trainers.SVMModule, y > 0),
        "sparse regression": (partial(trainers.SparseRegressionModule, 5), y),
        "sparse logistic regression": (partial(trainers.SparseLogisticRegressionModule, 5), y > 0),
    }[name]
    data = trainers.TensorData(X, target)
    return f"{len(X):,} x 50", lambda: (module(), copy.copy(data))


def scaling(bench: Bench, name: str) -> None:
    """The traffic and the compute time are measured, without checkpoints or scoring. The speed-ups are a model."""
    description, make = _to_scale(name)
    # The first fit also loads and compiles.
    alone = min((played(make, 1) for _ in range(2)), key=lambda ledger: ledger.compute)
    bench.say(
        f"{description}: {alone.compute:.2f} s of compute in {alone.steps} steps, objective {alone.objective:.7g}"
    )
    for size in (8, 64):
        own = played(make, size)
        bench.say(
            f"{size:2} processes: {sum(own.in_steps) / own.steps:9,.0f} bytes in {len(own.in_steps) / own.steps:.1f} "
            f"exchanges per step, and {sum(own.outside_steps):,} in {len(own.outside_steps)} once; "
            f"{own.compute:.3f} s in {own.steps} steps, objective {own.objective:.7g}"
        )
        gains = [alone.seconds(LINK, faster) / own.seconds(LINK, faster) for faster in (1, FASTER)]
        bench.say(
            f"    MODEL: {gains[0]:.1f}x on devices like one core, {gains[1]:.1f}x on ones {FASTER} times as fast"
        )
    bench.say(
        f"The model assumes {LINK.latency * 1e6:.0f} microseconds a hop, {LINK.bandwidth / 1e9:.0f} GB/s, "
        "2 log2(P) hops an exchange, no overlap with compute, and no cost for launching kernels."
    )


def ceiling(bench: Bench) -> None:
    """What two processes that never talk gain on this machine, on matrix products and on passes over memory."""
    for name, shapes in (("arithmetic", "400, 400, 400, 500"), ("memory", "400_000, 50, 1, 60")):
        program = (
            f"import time, torch; torch.set_num_threads(1); n, k, m, times = {shapes}\n"
            "A, B = torch.rand(n, k).double(), torch.rand(k, m).double(); print(flush=True); input()\n"
            "start = time.perf_counter(); [(A @ B)[0, 0].item() for _ in range(times)]\n"
            "print(time.perf_counter() - start)"
        )
        seconds = []
        for count in (1, 2):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            workers = [subprocess.Popen([sys.executable, "-c", program], **pipes) for _ in range(count)]
            for worker in workers:
                worker.stdout.readline()
            for worker in workers:
                print(file=worker.stdin, flush=True)
            seconds.append(max(float(worker.communicate()[0]) for worker in workers))
        bench.say(f"{name}: {2 * seconds[0] / seconds[1]:.2f}x")


def _streamed(name: str, path: str) -> float:
    started, table = time.perf_counter(), {"stream": True, "holdout": 0}
    module, data = {
        "sparse regression": lambda: (
            trainers.SparseRegressionModule(5),
            trainers.RegressionData(path, "y", ["label"], **table),
        ),
        "SVM": lambda: (trainers.SVMModule(max_iter=4), trainers.ClassificationData(path, "52", ["51"], **table)),
        "completion": lambda: (trainers.CompletionModule(5, "als", tol=3e-3), trainers.RatingsData(path, **table)),
    }[name]()
    fit(module, data)
    return time.perf_counter() - started


def streaming(bench: Bench, name: str) -> None:
    peaks = []
    for factor in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            if name == "completion":
                data = planted_ratings(20_000 * factor, 1000, 5, 0.9)
                frame = pd.DataFrame(
                    {"row": data.rows.numpy(), "column": data.cols.numpy(), "value": data.values.numpy()}
                )
            else:
                X, y, _ = planted(100_000 * factor, 50, 5, noise=1.0)
                frame = pd.DataFrame(X.float().numpy()).add_prefix("x").assign(y=y.numpy(), label=np.sign(y.numpy()))
            frame.to_parquet(path := Path(folder, "rows.parquet"), row_group_size=100_000, use_dictionary=False)
            if name == "SVM":
                # It makes many passes, and a mapped file needs no decoding.
                np.save(path := Path(folder, "rows.npy"), frame.to_numpy(np.float32))
            seconds, peak = in_fresh_process(_streamed, name, str(path))
        peaks.append(peak)
        bench.say(f"{len(frame):>11,} lines {seconds:6.1f} s   peak {peak:.3f} GB, {peak / peaks[0] - 1:+.0%}")


WORKLOADS = {
    "Lightning beside the plain loop: completion, 100,000 x 1,000": overhead,
    "two processes: completion, 100,000 x 1,000": partial(processes, name="completion"),
    "two processes: SVM, covertype": partial(processes, name="SVM"),
    **{f"scaling, modelled: {name}": partial(scaling, name=name) for name in SCALED},
    "the machine's own ceiling": ceiling,
    **{f"streaming: {name}": partial(streaming, name=name) for name in ("sparse regression", "SVM", "completion")},
}

if __name__ == "__main__":
    _one_run(sys.argv[1], int(sys.argv[2]))
