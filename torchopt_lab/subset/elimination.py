"""The elimination tree, which bounds supports on correlated columns, where no cut is of use.

A node's free columns are ordered from the least to the most useful. Every support lies in the prefix that ends at its
last member, so the fit of that whole prefix bounds it, and one factorisation gives the fits of all prefixes.
With chosen columns C, ordered free columns j_1, ..., j_m, and L L' = Q the Gram matrix of those given C,

    f(C + {j_1, ..., j_t}) = f(C) - sum_{i <= t} (L^-1 c)_i^2

bounds child t, which chooses j_t and leaves j_1, ..., j_{t-1} free.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.subset.factor import inverse, prefix_fits
from torchopt_lab.subset.nodes import Nodes
from torchopt_lab.subset.problem import LEAST_RIDGE, GramBatch, Problem
from torchopt_lab.subset.rules import Rules

LEAF_K = 2
"""A node that may take at most this many more columns is a leaf, whose supports are scored in closed form."""


class Candidate(NamedTuple):
    """The best allowed support that a batch of nodes came across, as a padded list; its value is infinite if none."""

    value: Tensor
    support: Tensor


def branch(problem: Problem, rules: Rules, nodes: Nodes, cutoff: float) -> tuple[Candidate, Nodes, Tensor]:
    """Splits nodes by their last member. Returns the children below `cutoff`, and the least bound of the others."""
    chosen, free = nodes.as_lists()
    pad, k_left = problem.width, nodes.k_left
    numbers = len(free) * (chosen.shape[1] + free.shape[1] + 1) ** 2
    importance = problem.sum(numbers, lambda grams: _importance(problem.schur_complement(grams, chosen, free)))
    order = importance.masked_fill_(free == pad, torch.inf).argsort(dim=1, stable=True)
    free = free.gather(1, order)
    fits = problem.sum(numbers, lambda grams: prefix_fits(problem.schur_complement(grams, chosen, free)).sum(1))

    # Short prefixes are supports themselves.
    lengths = torch.arange(fits.shape[1], device=fits.device)
    allowed = lengths <= k_left[:, None]
    if rules.linear:
        used = torch.nn.functional.pad(rules.coefficients[free].cumsum(1), (0, 0, 1, 0))
        allowed &= (used <= rules.slack(chosen)[:, None]).all(2)
    value, place = fits.masked_fill(~allowed, torch.inf).flatten().min(0)
    node, length = place // len(lengths), place % len(lengths)
    candidate = Candidate(value, torch.cat([chosen[node], torch.where(lengths[:-1] < length, free[node], pad)]))

    bounds = torch.maximum(fits[:, 1:], nodes.bound[:, None]).masked_fill_(free == pad, torch.inf)
    parents, last = (bounds < cutoff).nonzero().unbind(1)
    # The padding columns all land on the extra last place.
    ranks = free.new_full((len(free), pad + 1), pad).scatter_(1, free, lengths[:-1].expand_as(free))[:, :pad]
    places = (rules.k - k_left)[parents, None]
    children = Nodes(
        nodes.chosen[parents].scatter_(1, places, free[parents, last, None]),
        ranks[parents] < last[:, None],
        bounds[parents, last],
    )
    if rules.linear:
        children = children.take(rules.reachable(children.chosen, children.free, children.k_left))
    return candidate, children, bounds.masked_fill(bounds < cutoff, torch.inf).min()


def _importance(matrices: Tensor) -> Tensor:
    """What each column gains on its own, plus what is lost by leaving only it out."""
    gram, overlap = matrices[..., :-1, :-1], matrices[..., :-1, -1]
    inverted = inverse(gram)
    loss = (inverted * overlap[..., None, :]).sum(-1).square() / inverted.diagonal(0, 2, 3)
    return (loss.nan_to_num(0.0, 0.0, 0.0) + overlap.square() / gram.diagonal(0, 2, 3)).sum(1).nan_to_num()


def enumerate_leaves(problem: Problem, rules: Rules, nodes: Nodes) -> Candidate:
    """Scores every support of nodes that may take at most two more columns."""
    chosen, free = nodes.as_lists()
    k_left = nodes.k_left
    # With the padding among the free columns, pairs include single columns and none.
    free = torch.nn.functional.pad(free, (1, 0), value=problem.width)
    size, real = free.shape[1], (free < problem.width).long()

    def term(grams: GramBatch) -> Tensor:
        matrices = problem.schur_complement(grams, chosen, free)
        gram, overlap = matrices[..., :-1, :-1], matrices[..., :-1, -1]
        length = torch.maximum(gram.diagonal(0, 2, 3), problem.diagonal_shift[free][:, None])
        # Two steps of Gaussian elimination: `first` is f with column i, and `second` what column j then gains.
        ratio = gram / length[..., None]
        second = torch.addcmul(overlap[..., None, :], ratio, overlap[..., None], value=-1).square_()
        rest = torch.addcmul(length[..., None, :], ratio, gram, value=-1)
        second /= torch.maximum(rest, LEAST_RIDGE * length[..., None, :], out=rest)
        first = (matrices[..., -1:, -1] - overlap.square() / length).sum(1)
        gain = second[:, 0] if second.shape[1] == 1 else second.sum(1)
        return gain.neg_().add_(first[..., None])

    values = problem.sum(len(free) * (chosen.shape[1] + size + 1) ** 2, term)
    values.diagonal(0, 1, 2)[:, 1:] = torch.inf
    if (k_left < LEAF_K).any():
        values.masked_fill_(real[:, :, None] + real[:, None] > k_left[:, None, None], torch.inf)
    for row, slack in zip(rules.coefficients.T, rules.slack(chosen).T, strict=True):
        values.masked_fill_(row[free][:, :, None] + row[free][:, None] > slack[:, None, None], torch.inf)
    node = values.amin((1, 2)).argmin()
    value, place = values[node].flatten().min(0)
    return Candidate(value, torch.cat([chosen[node], free[node, torch.stack([place // size, place % size])]]))
