"""What the benchmarks share: timing, the kept tenth, and tables in Markdown."""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import networkx as nx
from pandapower.topology import create_nxgraph


def be_quiet() -> None:
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")


def timed(work: Callable[..., Any], *arguments: Any, repeats: int = 3, **options: Any) -> tuple[float, Any]:
    """The least time of several calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work(*arguments, **options)
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def nearest_tenth(net: Any) -> list[int]:
    """The tenth of the buses that are the fewest branches away from the first slack."""
    order = nx.single_source_shortest_path_length(create_nxgraph(net), net.ext_grid.bus.iloc[0])
    return [int(bus) for bus in list(order)[: len(net.bus) // 10]]


def boundary_of(net: Any, keep: list[int]) -> list[int]:
    graph, inside = create_nxgraph(net), set(keep)
    return [bus for bus in keep if not inside.issuperset(graph[bus])]


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print each row as soon as it is measured."""
    header = list(header)
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        cells = (
            f"{cell:.3g}" if isinstance(cell, float) else f"{cell:,}" if isinstance(cell, int) else cell for cell in row
        )
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
