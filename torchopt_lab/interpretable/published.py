"""CutPlanes and OptComplete, from chapter 3 of Li's thesis: outer approximation on all the entries, or on samples."""

import math
from dataclasses import replace

from torch import Tensor

from torchopt_lab.core.rows import Sample
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.interpretable.problem import RatedRows
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.published import SubsetOracle
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.selection import CutSelector

_PUBLISHED_ROWS = 100


def sample_shape(n_rows: int, n_cols: int, entries: int, k: int) -> tuple[int, int]:
    """OptComplete's g rows, and f columns in each."""
    rows, root = min(_PUBLISHED_ROWS, n_rows), math.sqrt(n_rows * n_cols)
    return rows, min(n_cols, max(math.ceil(k * root * math.log(root) * root**2 / (entries * rows)), 1))


def cut_selector(
    rows: RatedRows, problem: Problem, ridge: float, rules: Rules, warm_start: Tensor | None, method: Method
) -> CutSelector:
    (n_rows, entries), n_cols = rows.counts, len(rows.features)
    sampled_rows, sampled_cols = sample_shape(n_rows, n_cols, entries, rules.k)
    share = sampled_cols / n_cols

    def estimate(sample: Sample) -> Problem:
        """Each entry stays with probability f/m. Weighting those that do keeps the ridge in proportion."""
        seed, draw = sample.seed, sample.draw
        kept, _ = rows.some_rows(sampled_rows, seed, draw, 0).split(share, seed, draw, 1)
        return replace(kept, unit=kept.unit / math.sqrt(share), hold=False).problem(ridge * share)

    oracle = SubsetOracle(problem, strong=False, n_rows=n_rows * n_cols, estimate=estimate, groups=rules.groups)
    method = replace(method, sample_size=sampled_rows * sampled_cols)
    return CutSelector(oracle, rules, warm_start, method, rows.processes)
