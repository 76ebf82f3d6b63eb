"""Planted matrices. Each peer has the settings that reached the accuracy soonest in a small search."""

from functools import partial

from benchmarks.completion.peers import cmfrec_als, libmf_sgd
from benchmarks.completion.scoring import mape
from benchmarks.harness import Bench, in_fresh_process
from torchopt_lab.completion import Factors
from torchopt_lab.datasets.matrices import Planted, planted
from torchopt_lab.modules import MatrixCompletion

_TOL = 3e-3  # A residual of this share of the spread is a MAPE just under 1e-3.


def ours(data: Planted, method: str = "als") -> Factors:
    model = MatrixCompletion(data.shape[1], data.row_factors.shape[1], method=method, tol=_TOL)
    return model.fit(data.observed()).solution


def against_peers(bench: Bench, shape: tuple, cmfrec: dict, libmf: dict, noise: float = 0.0) -> None:
    data = planted(*shape, noise=noise)
    contenders = {
        "als": partial(ours, data),
        "bayes": partial(ours, data, "bayes"),
        "cmfrec": partial(cmfrec_als, data, **cmfrec),
        "libmf": partial(libmf_sgd, data, **libmf),
    }
    if shape[2] > 20:
        del contenders["bayes"]
    bench.compare(contenders, lambda found: f"MAPE {mape(found, data):.2e}")


def _time_rows(n_rows: int, repeats: int) -> tuple[float, float]:
    data = planted(n_rows, 1000, 10, 0.95)
    seconds, found = Bench(repeats).time({"als": partial(ours, data)})["als"]
    return seconds, mape(found, data)


def growth(bench: Bench) -> None:
    runs = {n_rows: in_fresh_process(_time_rows, n_rows, bench.repeats + 2) for n_rows in (100_000, 1_000_000)}
    for n_rows, ((seconds, error), peak) in runs.items():
        ratio = seconds / runs[100_000][0][0]
        bench.say(
            f"{n_rows:>9,} rows {seconds:7.3f} s {ratio:5.1f}x   MAPE {error:.2e}, peak {peak:.2f} GB with the data"
        )


WORKLOADS = {
    "planted 100,000 x 1,000, rank 10, 95% missing, exact": partial(
        against_peers,
        shape=(100_000, 1000, 10, 0.95),
        cmfrec={"sweeps": 6, "ridge": 1e-3, "use_cg": False, "biases": True},
        libmf={"epochs": 40, "rate": 0.15, "ridge": 0.0},
    ),
    "planted 20,000 x 20,000, rank 10, 99% missing": partial(
        against_peers,
        shape=(20_000, 20_000, 10, 0.99),
        cmfrec={"sweeps": 5, "ridge": 1e-3, "use_cg": False, "biases": True},
        libmf={"epochs": 28, "rate": 0.2, "ridge": 0.0},
    ),
    "planted 100,000 x 1,000, rank 10, 95% missing, noise 0.1": partial(
        against_peers,
        shape=(100_000, 1000, 10, 0.95),
        noise=0.1,
        cmfrec={"sweeps": 6, "ridge": 0.5, "use_cg": False, "biases": True},
        libmf={"epochs": 25, "rate": 0.2, "ridge": 0.002},
    ),
    "planted 50,000 x 2,000, rank 50, 90% missing": partial(
        against_peers,
        shape=(50_000, 2000, 50, 0.9),
        cmfrec={"sweeps": 9, "ridge": 1e-3, "use_cg": True, "biases": False},
        libmf={"epochs": 40, "rate": 0.12, "ridge": 0.0},
    ),
    "growth to 1,000,000 x 1,000": growth,
}
