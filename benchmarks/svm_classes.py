"""The SVM on text and on many classes, beside LinearSVC and ReHLine; and as a few-shot head, beside qpth."""

import ctypes
import gzip
import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from sklearn.feature_extraction.text import TfidfTransformer, TfidfVectorizer
from sklearn.svm import LinearSVC

from benchmarks.harness import Bench, Skipped, data_file, in_fresh_process
from torchopt_lab import Status
from torchopt_lab.modules import SVM, MulticlassSVM

Data = tuple[Any, np.ndarray]
Models = tuple[np.ndarray, np.ndarray]

WITHIN = 2e-4
TOLERANCES = (0.1, 0.03, 0.01, 0.003, 0.001)
FASHION = Path("/usr/share/datasets/fashion-mnist")


@cache
def wordnet(pairs: bool) -> Data:
    frame = pd.read_csv(data_file("wordnet/nouns.csv.gz"))
    return TfidfVectorizer(ngram_range=(1, 1 + pairs)).fit_transform(frame.gloss), frame.category.to_numpy(str)


def people(pairs: bool) -> Data:
    X, category = wordnet(pairs)
    return X, category == "person"


def generated(count: int = 20_000, width: int = 50_000, classes: int = 20, length: int = 100) -> Data:
    """Words follow Zipf's law. A tenth of a document's are ranked as its class ranks them."""
    generator, chances = np.random.default_rng(0), 1 / np.arange(10, width + 10)
    y, ranks = (
        generator.integers(classes, size=count),
        generator.choice(width, (count, length), p=chances / chances.sum()),
    )
    rankings = np.stack([generator.permutation(width) for _ in range(classes)])
    words = np.where(generator.random(ranks.shape) < 0.1, rankings[y[:, None], ranks], ranks)
    counts = scipy.sparse.csr_matrix(
        (np.ones(words.size), (np.arange(count).repeat(length), words.ravel())), (count, width)
    )
    return TfidfTransformer().fit_transform(counts), y


def fashion() -> Data:
    if not FASHION.is_dir():
        raise Skipped("it needs Debian's package dataset-fashion-mnist")
    images, labels = (
        gzip.decompress((FASHION / f"t10k-{name}-ubyte.gz").read_bytes()) for name in ("images-idx3", "labels-idx1")
    )
    return np.frombuffer(images, np.uint8, offset=16).reshape(-1, 784) / 255, np.frombuffer(labels, np.uint8, offset=8)


def ours(X: Any, y: np.ndarray, C: float) -> Any:
    if y.dtype == bool:
        return SVM(C).solve(X, y[None])
    return MulticlassSVM(C).solve(X, np.unique(y, return_inverse=True)[1])


def liblinear(X: Any, y: np.ndarray, C: float, tol: float, passes: int = 10**4) -> Models:
    machine = LinearSVC(C=C, loss="hinge", tol=tol, max_iter=passes, random_state=0).fit(X, y)
    return machine.coef_, machine.intercept_


def rehline(X: np.ndarray, y: np.ndarray, C: float, passes: int) -> Models:
    from rehline import ReHLine_solver

    ones, fits = np.column_stack([X, np.ones(len(X))]), []
    for label in np.unique(y):
        slopes = np.where(y == label, -C, C)[None]
        fits.append(ReHLine_solver(ones, slopes, np.full_like(slopes, C), tol=1e-4, max_iter=passes, verbose=0).beta)
    return np.stack(fits)[:, :-1], np.stack(fits)[:, -1]


def against_peers(bench: Bench, load: Callable[[], Data], C: float = 1.0) -> None:
    """On sparse data, which ReHLine does not take, LinearSVC gets the loosest tolerance that comes within 2e-4.

    On dense data neither peer gets there, since they penalise the intercept. Each then has its default 1,000 passes.
    """
    X, y = load()
    first, signs = ours(X, y, C), np.where(y[:, None] == (True if y.dtype == bool else np.unique(y)), 1.0, -1.0)

    def excess(models: Models) -> float:
        weight, bias = models
        objective = np.square(weight).sum() / 2 + C * np.maximum(1 - signs * (X @ weight.T + bias), 0).sum()
        return objective / first.objective.sum().item() - 1

    def accuracy(answer: Any) -> str:
        if isinstance(answer, tuple):
            return f"objective {excess(answer):+.1e} from ours"
        return f"{Status(int(answer.status.max())).name} by {answer.method}, objective {answer.objective.sum():.1f}"

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*converge")
        if scipy.sparse.issparse(X):
            tol = next((tol for tol in TOLERANCES if excess(liblinear(X, y, C, tol)) <= WITHIN), 0.01)
            peers = {f"LinearSVC, tol={tol}": partial(liblinear, X, y, C, tol)}
        else:
            peers = {
                "LinearSVC, tol=0.1": partial(liblinear, X, y, C, 0.1, 1000),
                "ReHLine": partial(rehline, X, y, C, 1000),
            }
        bench.compare({"ours": partial(ours, X, y, C)} | peers, accuracy)


def _growth(pairs: bool, binary: bool) -> tuple[int, int]:
    """The bytes by which the solve raises the peak, and those of the matrix and the models."""

    def kilobytes(name: str) -> int:
        return int(re.findall(rf"{name}:\s*(\d+) kB", Path("/proc/self/status").read_text())[0])

    X, y = people(pairs) if binary else wordnet(pairs)
    ours(X[:2000], y[:2000] == y[0], 1.0)
    # Freed memory that the allocator still holds would hide the growth.
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, result = kilobytes("VmRSS"), ours(X, y, 1.0)
    return 1024 * (kilobytes("VmHWM") - before), X.data.nbytes + X.indices.nbytes + result.solution.weight.nbytes


def memory(bench: Bench) -> None:
    for pairs, binary in ((False, True), (False, False), (True, False)):
        (growth, size), _ = in_fresh_process(_growth, pairs, binary)
        title = f"{'word pairs' if pairs else 'words'}, {'person' if binary else '26 classes'}"
        bench.say(
            f"{title:<24}matrix and models {size / 1e6:.0f} MB, peak {growth / 1e6:.0f} MB more: {growth / size:.1f}x"
        )


def few_shot(bench: Bench, episodes: int, ways: int = 5, shots: int = 5, width: int = 640, C: float = 0.1) -> None:
    """qpth solves the same contests, in the dual: one batch of small quadratic programs."""
    from qpth.qp import QPFunction

    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    y, count, centres = torch.arange(ways).repeat(shots), ways * shots, normal(episodes, ways, width)
    support, queries = ((centres[:, y] + 3 * normal(episodes, count, width)) / width**0.5 for _ in range(2))
    signs, identity = 2.0 * (y == torch.arange(ways)[:, None]).double() - 1, torch.eye(count, dtype=torch.float64)

    def dual_head(X: torch.Tensor) -> torch.Tensor:
        curvature = ((X @ X.mT)[:, None] * signs[:, :, None] * signs[:, None]).flatten(0, 1) + 1e-9 * identity
        box, limits = torch.cat([identity, -identity]), torch.cat([C * identity.sum(1), 0 * identity.sum(1)])
        balance = signs.repeat(episodes, 1)[:, None]
        duals = QPFunction(verbose=-1)(curvature, -identity.sum(1), box, limits, balance, balance.new_zeros(1))
        return (duals.view(episodes, ways, count) * signs) @ X

    def gradient(head: Callable[[torch.Tensor], torch.Tensor]) -> torch.Tensor:
        """The intercepts, which the dual does not give, are left out of the scores."""
        X = support.clone().requires_grad_()
        loss = torch.nn.functional.cross_entropy((queries @ head(X).mT).flatten(0, 1), y.repeat(episodes))
        return torch.autograd.grad(loss, X)[0]

    heads = {"MulticlassSVM": lambda X: MulticlassSVM(C)(X, y).weight, "qpth": dual_head}
    expected = gradient(heads["MulticlassSVM"])
    Bench(max(bench.repeats, 7)).compare(
        {name: partial(gradient, head) for name, head in heads.items()},
        lambda found: f"gradient within {(found - expected).norm() / expected.norm():.1e} of ours",
    )


WORKLOADS = {
    **{
        f"WordNet {name}, person, C = {C:g}": partial(against_peers, load=partial(people, pairs), C=C)
        for name, pairs in (("words", False), ("word pairs", True))
        for C in (0.1, 1.0, 10.0)
    },
    "WordNet words, 26 classes": partial(against_peers, load=partial(wordnet, False)),
    "generated 20,000 x 50,000, 20 classes": partial(against_peers, load=generated),
    "dense 10,000 x 784, 10 classes": partial(against_peers, load=fashion),
    "memory": memory,
    **{f"few-shot, {count} episodes": partial(few_shot, episodes=count) for count in (8, 32)},
}
