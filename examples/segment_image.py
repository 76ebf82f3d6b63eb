"""Separates a noisy shape from its background by submodular minimisation, with a proof that no mask is better."""

import torch

from torchopt_lab.decomposable import Terms, minimize_submodular


def main(size: int = 32, noise: float = 0.45) -> tuple[float, float]:
    """Returns the share of wrong pixels after thresholding, and after segmenting."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    truth = (x**2 + y**2 < 0.7) & ((x - 0.5) ** 2 + y**2 > 0.25)
    image = truth + noise * torch.randn(size, size, generator=torch.Generator().manual_seed(0))

    pixels = torch.arange(size * size).view(size, size)
    squares = pixels.unfold(0, 2, 1).unfold(1, 2, 1).reshape(-1, 4)
    fit = Terms(lambda chosen, shade: chosen[:, 0] * (0.5 - shade), pixels.view(-1, 1), shapes=[()])
    # A concave function of a count is submodular. This one charges each 2 x 2 square that the outline crosses.
    outline = Terms(lambda chosen: 0.15 * (chosen.sum(1) * (4 - chosen.sum(1))).sqrt(), squares)
    result = minimize_submodular([fit, outline], image.flatten())

    masks = image > 0.5, result.solution.view(size, size)
    for rows in zip(*(mask.tolist() for mask in masks), strict=True):
        print("   ".join("".join("#" if inside else "." for inside in row) for row in rows))
    print(result)
    before, after = ((mask != truth).double().mean().item() for mask in masks)
    print(f"Wrong pixels: {before:.1%} by a threshold, {after:.1%} after segmenting")
    return before, after


if __name__ == "__main__":
    main()
