"""Rows of Tables 2.1 and 2.3 of Li's thesis, with fastimpute at its published settings."""

from functools import partial

from benchmarks.completion.scoring import mape
from benchmarks.harness import Bench
from torchopt_lab.completion import Factors
from torchopt_lab.datasets.matrices import Planted, planted
from torchopt_lab.modules import MatrixCompletion

# Rows, columns, features, rank, share missing, and the published MAPE in percent.
WITH_FEATURES = [
    (10**3, 10**3, 100, 5, 0.95, 0.4),
    (10**4, 10**3, 100, 5, 0.95, 0.1),
    (10**5, 10**3, 100, 5, 0.95, 0.2),
    (10**4, 10**4, 100, 5, 0.95, 0.4),
    (10**4, 10**3, 200, 5, 0.95, 0.1),
    (10**4, 10**3, 100, 10, 0.95, 0.2),
    (10**4, 10**3, 100, 5, 0.8, 0.1),
]
WITHOUT = [
    (10**3, 10**3, None, 5, 0.95, 3.5),
    (10**4, 10**3, None, 5, 0.95, 2.4),
    (10**5, 10**3, None, 5, 0.95, 2.2),
    (10**4, 10**4, None, 5, 0.95, 4.0),
    (10**4, 10**3, None, 10, 0.95, 2.8),
    (10**4, 10**3, None, 5, 0.8, 2.4),
]


def fastimpute(data: Planted) -> Factors:
    model = MatrixCompletion(data.shape[1], data.row_factors.shape[1], data.features, method="fastimpute")
    return model.fit(data.observed()).solution


def reproduce(bench: Bench, rows: list[tuple]) -> None:
    for n_rows, n_cols, n_features, rank, missing, published in rows:
        data = planted(n_rows, n_cols, rank, missing, n_features=n_features)
        seconds, found = bench.time({"": partial(fastimpute, data)})[""]
        bench.say(
            f"{n_rows:>7,} x {n_cols:<6,} features {n_features or 0:<3} rank {rank:<2} {missing:.0%} missing "
            f"{seconds:6.2f} s   MAPE {mape(found, data):.2%}, published {published}%"
        )


WORKLOADS = {
    "thesis Table 2.1, with features": partial(reproduce, rows=WITH_FEATURES),
    "thesis Table 2.3, without": partial(reproduce, rows=WITHOUT),
}
