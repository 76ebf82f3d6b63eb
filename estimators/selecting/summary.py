"""What a selection found, in plain values, and as a page of text."""

from collections.abc import Sequence
from typing import NamedTuple

_SCORES = {"bic": "BIC", "aic": "AIC"}


class Page(str):
    """Text that a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


class Findings(NamedTuple):
    outcome: str
    """What a logistic model gives, or '' for least squares."""
    rows: int
    k: int
    criterion: str | None
    status: str
    gap: float | None
    terms: list[int]
    coefficients: list[float]
    """Of `terms`, and then the intercept."""
    errors: list[float]
    path: list[tuple[int, float, list[str], bool]]
    ranking: list[tuple[float, list[str]]]
    notes: list[str]

    def summary(self, names: Sequence[str]) -> Page:
        model = f"Logistic regression for {self.outcome}" if self.outcome else "Least squares"
        proof = {"OPTIMAL": "proved optimal", "LIMIT": "stopped at its limit"}.get(self.status, "not proved")
        gap = "" if self.gap is None else f" (gap {self.gap:.2g})"
        lines = [f"{model} on the best {self.k} variable(s), from {self.rows:,} rows: {proof}{gap}", ""]
        if self.path:
            score = score_name(self.criterion, is_logistic=bool(self.outcome))
            rows, before = [], list[str]()
            for k, value, selected, is_proved in self.path:
                marks = "<- chosen" * (k == self.k), "proved" if is_proved else "swaps"
                rows.append([str(k), f"{value:.6g}", *marks, change(before, selected)])
                before = selected
            lines += [*_table(["k", score, "", "search", "change"], rows, "rrlll"), ""]
        shown = zip([*(names[term] for term in self.terms), "(intercept)"], self.coefficients, self.errors, strict=True)
        rows = [[name, f"{value:.5g}", f"{error:.3g}"] for name, value, error in shown]
        lines += _table(["term", "coefficient", "standard error*"], rows, "lrr")
        lines += ["* Standard errors ignore the selection, so they are too small for tests and intervals.", ""]
        if len(self.ranking) > 1:
            best = self.ranking[0][1]
            rows = [
                [str(place), f"{value:.6g}", change(best, own)] for place, (value, own) in enumerate(self.ranking, 1)
            ]
            lines += [
                "The best, and the runners-up:",
                *_table(["", "objective", "change from the best"], rows, "rrl"),
                "",
            ]
        return Page("\n".join([*lines, *self.notes]).rstrip())


def score_name(criterion: str | None, *, is_logistic: bool) -> str:
    return _SCORES.get(criterion or "", f"cross-validated {'log loss' if is_logistic else 'RMSE'}")


def change(before: Sequence[str], after: Sequence[str]) -> str:
    joining, leaving = [name for name in after if name not in before], [name for name in before if name not in after]
    return ", ".join([*(f"+ {name}" for name in joining), *(f"- {name}" for name in leaving)])


def _table(header: list[str], rows: list[list[str]], sides: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "   ".join(
            cell.rjust(width) if side == "r" else cell.ljust(width)
            for cell, width, side in zip(row, widths, sides, strict=True)
        ).rstrip()
        for row in (header, *rows)
    ]
