"""Interpretable completion beside its own published method, and beside enumeration."""

from functools import partial
from itertools import combinations

import torch
from torch import Tensor

from benchmarks.completion.scoring import mape
from benchmarks.harness import Bench, data_file, in_fresh_process
from torchopt_lab import Observed, Status
from torchopt_lab.completion.observed import pattern_of
from torchopt_lab.datasets.features import planted_features
from torchopt_lab.datasets.matrices import Planted, planted
from torchopt_lab.files.tables.encoding import feature_names
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tasks.dataset import RatingsDataset, observed_from
from torchopt_lab.interpretable import FeatureResult
from torchopt_lab.interpretable.problem import RatedRows
from torchopt_lab.linalg.small_systems import solve_positive_
from torchopt_lab.modules import InterpretableCompletion, TwoSidedCompletion
from torchopt_lab.subset.perspective import Relaxation

_RIDGE = 0.1


def fit(data: Planted, k: int, method: str = "tree", seconds: float = 30, ridge: float = _RIDGE) -> FeatureResult:
    return InterpretableCompletion(data.features, k, ridge, method=method, time_limit=seconds).fit(data.observed())


def outcome(result: FeatureResult, truth: Tensor) -> str:
    found = len(set(map(str, result.support.tolist())) & set(map(str, truth.tolist())))
    gap = "" if result.gap is None else f", gap {result.gap:.1e}"
    return f"{found} of {len(truth)} true, {Status(int(result.status)).name}{gap}"


def against_cuts(bench: Bench) -> None:
    data, truth = planted_features(100_000, 1000, 200, 10, 0.95)
    observed, columns = data.observed(), torch.arange(200)
    problem = RatedRows(pattern_of(observed), observed.values, data.features.double()).problem(_RIDGE)
    contenders = {
        "tree": partial(fit, data, 10),
        "one exact cut": partial(
            Relaxation(problem, columns[:0], columns, strong=False).cut, truth, torch.ones(10).double()
        ),
        "cutplanes, at most 15 s": partial(fit, data, 10, "cutplanes", 15),
    }
    bench.compare(contenders, lambda answer: outcome(answer, truth) if isinstance(answer, FeatureResult) else "")


def _time_rows(n_rows: int, repeats: int) -> tuple[float, str]:
    data, truth = planted_features(n_rows, 1000, 200, 10, 0.95)
    seconds, result = Bench(repeats).time({"": partial(fit, data, 10, seconds=120)})[""]
    return seconds, outcome(result, truth)


def growth(bench: Bench) -> None:
    for n_rows in (100_000, 1_000_000):
        (seconds, words), peak = in_fresh_process(_time_rows, n_rows, bench.repeats)
        bench.say(f"{n_rows:>9,} rows {seconds:7.2f} s   {words}, peak {peak:.2f} GB with the data")


def enumerate_supports(observed: Observed, features: Tensor, k: int, ridge: float) -> float:
    """Every support's regressions for all rows at once, by the fastest small solver that we have."""
    gram = next(iter(RatedRows(pattern_of(observed), observed.values, features).problem(ridge).batches(1))).gram
    gram.diagonal().add_(ridge)
    least = []
    for supports in torch.tensor(list(combinations(range(features.shape[1]), k))).split(16):
        columns = supports.T
        overlaps = gram[columns, -1].flatten(1)
        weights = solve_positive_(gram[columns[:, None], columns].flatten(2), overlaps.clone())
        least.append((weights * overlaps).sum(0).view(len(supports), -1).sum(1).max())
    return (observed.values.square().sum() - max(least)).item() / (observed.shape[0] * observed.shape[1])


def movielens(bench: Bench, ridge: float) -> None:
    data = RatingsDataset.read(
        *(read_table(data_file(f"movielens-small/{name}.csv")) for name in ("ratings", "movies"))
    )
    shape, names = (len(data.row_ids), len(data.col_ids)), feature_names(data.features.codes)
    features = torch.tensor(data.features.matrix(shape[1]))[:, [name.startswith("genres") for name in names]]
    observed = observed_from(data.ratings.less(data.ratings.offsets("row", shape[0])), shape, features)
    bench.compare(
        {
            "tree": lambda: InterpretableCompletion(features, 5, ridge).fit(observed),
            f"enumeration of {features.shape[1]} genres": partial(enumerate_supports, observed, features, 5, ridge),
        },
        lambda answer: (
            f"objective {answer:.8f}"
            if isinstance(answer, float)
            else f"objective {answer.objective:.8f}, gap {answer.gap:.1e}"
        ),
    )


def two_sided(bench: Bench) -> None:
    generator, places = torch.Generator().manual_seed(0), planted(10_000, 1000, 1, 0.95)
    U, B = (torch.rand(size, 30, generator=generator) for size in places.shape)
    products = torch.randperm(900, generator=generator)[:10].sort().values
    truth, weights = torch.stack([products // 30, products % 30], 1), 0.5 + torch.rand(10, generator=generator)
    values = (U[:, truth[:, 0]][places.rows] * B[:, truth[:, 1]][places.cols]) @ weights
    data = places._replace(values=values + 0.01 * torch.randn(len(values), generator=generator))
    bench.compare({"tree": lambda: TwoSidedCompletion(U, B, 10).fit(data.observed())}, partial(outcome, truth=truth))


def thesis_table(bench: Bench) -> None:
    """OptComplete chooses at ridge 3, since CBC cannot close a weak one. Its features are refitted at 0.001."""
    rows = [
        (100, 100, 15, 5, 0.5, 0.02),
        (1000, 100, 15, 5, 0.5, 0.01),
        (100, 1000, 15, 5, 0.5, 0.01),
        (1000, 1000, 50, 5, 0.95, 0.006),
        (10_000, 1000, 100, 5, 0.95, 0.002),
    ]
    for *shape, published in rows:
        data, truth = planted_features(*shape)
        result = fit(data, shape[3], "optcomplete", 10, ridge=3.0)
        refit = InterpretableCompletion(data.features[:, result.support], shape[3], 1e-3).fit(data.observed())
        bench.say(
            f"{shape[0]:>6,} x {shape[1]:<5,} p {shape[2]:<3} {shape[4]:.0%} missing {result.seconds:5.2f} s   "
            f"{outcome(result, truth)}, MAPE {mape(refit.solution, data):.2%}, published {published}%"
        )


WORKLOADS = {
    "planted 100,000 x 1,000, 200 features, k = 10": against_cuts,
    "growth to 1,000,000 x 1,000": growth,
    **{f"MovieLens genres, k = 5, ridge {ridge}": partial(movielens, ridge=ridge) for ridge in (100, 20, 1)},
    "two-sided 10,000 x 1,000, 30 features a side, k = 10": two_sided,
    "thesis Table 3.1": thesis_table,
}
