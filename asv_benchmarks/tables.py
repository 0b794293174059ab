"""Markdown tables, printed a row at a time."""

from collections.abc import Iterable
from typing import Any

Table = Iterable[list[Any]]


def print_table(title: str, rows: Table) -> None:
    """The first row is the header."""
    print(f"## {title}\n")
    for number, row in enumerate(rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
        if number == 0:
            print("|---" + "|--:" * (len(row) - 1) + "|")
    print()


def figure(value: float) -> str:
    """Three significant digits, or all those before the point."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def ms(seconds: float) -> str:
    return figure(1e3 * seconds)


def times(ratio: float) -> str:
    return f"{figure(ratio)}x"


def shape(A: Any) -> str:
    return f"{A.shape[0]:,} x {A.shape[1]:,}"
