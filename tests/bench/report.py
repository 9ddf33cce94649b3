"""Medians, spread and ratios, as Markdown tables."""

import statistics
from collections.abc import Sequence


def spread(values: Sequence[float], scale: float = 1, digits: int = 2) -> str:
    """The median, then the lowest and the highest."""
    median, low, high = (
        f"{value / scale:.{digits}f}" for value in (statistics.median(values), min(values), max(values))
    )
    return f"{median} ({low}-{high})"


def ratios(ours: Sequence[float], theirs: Sequence[float]) -> list[float]:
    """Round by round, since the machine's speed drifts between rounds."""
    return [mine / other for mine, other in zip(ours, theirs, strict=True)]


def against(target: float | None, value: float, at_most: bool = False) -> str:
    if target is None:
        return ""
    met = value <= target if at_most else value >= target
    return f"{'at most' if at_most else 'at least'} {target:g}: {'met' if met else 'MISSED'}"


def print_table(title: str, heads: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [list(heads), *([str(cell) for cell in row] for row in rows)]
    widths = [max(len(row[column]) for row in cells) for column in range(len(heads))]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths)) + " |", flush=True)
