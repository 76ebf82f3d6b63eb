"""Redraws docs/speed.png from the README's table of headline figures."""

from pathlib import Path

from matplotlib.figure import Figure

ROOT = Path(__file__).parent.parent


def main() -> None:
    section = (ROOT / "README.md").read_text().split("## Speed")[1].split("\n## ")[0]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in section.splitlines() if line.startswith("| ")]
    workloads, _, peers, ratios = zip(*reversed(rows[1:]), strict=True)
    figure = Figure((8, 0.33 * len(rows) + 0.5), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(workloads, [float(ratio) for ratio in ratios], color="#3b6ea5")
    axes.bar_label(bars, [f"{ratio} x {peer}" for ratio, peer in zip(ratios, peers, strict=True)], padding=4)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.margins(x=0.35)
    axes.set_xlabel("times faster than the peer")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs/speed.png", dpi=90)


if __name__ == "__main__":
    main()
