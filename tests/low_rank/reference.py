import torch


def holed(seed, *shape, rank=2, known=0.7, noise=0.1):
    generator, (*batch, rows, columns) = torch.Generator().manual_seed(seed), shape

    def normal(*own):
        return torch.randn(*batch, *own, dtype=torch.float64, generator=generator)

    X = normal(rows, rank) @ normal(rank, columns) + noise * normal(rows, columns)
    return X.masked_fill(torch.rand(shape, generator=generator) > known, torch.nan)


def soft_impute(X, rank, ridge, steps=3000):
    """Fill the holes, shrink the singular values by the ridge, keep the largest, and repeat."""
    completed = torch.zeros_like(X)
    for _ in range(steps):
        left, values, right = torch.linalg.svd(torch.where(X.isnan(), completed, X), full_matrices=False)
        completed, before = left[:, :rank] * (values[:rank] - ridge).clamp(min=0) @ right[:rank], completed
        if (completed - before).abs().max() < 1e-13:
            break
    return completed


def objective(X, completed, ridge):
    return (X - completed).square().nansum() + 2 * ridge * torch.linalg.svdvals(completed).sum()
