"""Choose the generators of a PSS/E, UCTE or CGMES file that become slacks."""

from __future__ import annotations

import difflib
from typing import Any

import numpy as np
import pandas as pd
from pandapower.topology import connected_components, create_nxgraph

from ....errors import FileError, listing
from ..native.schema import Net
from .exchange_records import Source


def with_slacks(net: Net, source: Source, machines: pd.DataFrame) -> pd.DataFrame:
    """The machines with the column ``is_slack``, and a further one for each slack at a bus that has none."""
    is_named = machines.regulates & machines.in_service & (source.buses.kind[machines.bus].to_numpy() == "REF")
    if is_named.any() and not source.options.slacks:
        return machines.assign(is_slack=is_named)

    island = _islands(net)
    if island.empty:
        raise FileError("no bus is in service.")
    candidates = _candidates(source, machines.assign(is_named=is_named), island)
    _mark_asked(source, candidates)
    order = ["is_asked", "is_named", "priority", "is_angle_reference", "regulates", "at_zero_angle", "pg", "kv"]
    ranked = candidates.sort_values(order, ascending=[name == "priority" for name in order], kind="stable")
    best = ranked.drop_duplicates("island")
    is_stated = best.is_named | np.isfinite(best.priority)
    # An island of loads has no supply. In a file that names a slack, neither has an island without one.
    can_supply = best.is_angle_reference | best.regulates | (best.island == island.mode()[0])
    chosen = best[best.is_asked | is_stated | (can_supply & (not is_named.any()))]

    guessed = chosen[~chosen.is_asked & ~is_stated[chosen.index]]
    source.note(guessed.bus, "the file names no slack in service, so this bus becomes one. slack= chooses another")
    bare = source.buses.index[source.buses.kind == "REF"].intersection(island.index).difference(chosen.bus)
    if len(guessed):
        source.note(bare, "the file's slack bus has no machine in service that holds its voltage. slack= can name it")
    idle = chosen[is_stated[chosen.index] & ~chosen.regulates]
    source.note(idle.bus, "the reference machine has its voltage control off, but as the slack it holds a voltage")
    is_replaced = candidates.is_named & candidates.island.isin(chosen.island[chosen.is_asked])
    is_replaced &= ~candidates.bus.isin(chosen.bus)
    source.note(candidates.bus[is_replaced], "the file's slack has a fixed active power, as slack= names another")

    added = chosen[~chosen.index.isin(machines.index)].assign(name="slack", in_service=True)
    machines = pd.concat([machines, added[["bus", "name", "in_service", "regulates"]]]) if len(added) else machines
    slacks = chosen.index.union(candidates.index[candidates.is_named & ~is_replaced])
    return machines.assign(is_slack=machines.index.isin(slacks)).reset_index(drop=True)


def _islands(net: Net) -> pd.Series:
    """By bus in service."""
    parts = connected_components(create_nxgraph(net, include_dclines=False))
    return pd.Series({bus: number for number, part in enumerate(parts) for bus in part}, dtype=int).sort_index()


def _candidates(source: Source, machines: pd.DataFrame, island: pd.Series) -> pd.DataFrame:
    """The running machines, and after them each bus on its own."""
    bare = pd.DataFrame({"bus": island.index, "pg": -np.inf, "regulates": False, "is_named": False})
    running = machines[machines.in_service & machines.bus.isin(island.index)]
    columns = ["bus", "pg", "regulates", "is_named", "priority", "name", "uid"]
    rows = bare.set_axis(len(machines) + bare.index)
    rows = (pd.concat([running[columns], rows]) if len(running) else rows).reindex(columns=columns)
    buses = source.buses.loc[rows.bus]
    return rows.assign(
        priority=rows.priority.astype(float).fillna(np.inf),
        island=island[rows.bus].to_numpy(),
        is_angle_reference=buses.is_angle_reference.eq(True).to_numpy(),
        at_zero_angle=(buses.va == 0).to_numpy() & np.isfinite(rows.pg.to_numpy(float)),
        kv=buses.base_kv.to_numpy(),
        is_asked=False,
    )


def _mark_asked(source: Source, candidates: pd.DataFrame) -> None:
    for wanted in source.options.slacks:
        found = candidates.bus.isin(_buses_called(source, wanted))
        if not found.any():
            found = (candidates.name == wanted) | (candidates.uid == wanted)
        if not found.any():
            close = difflib.get_close_matches(str(wanted), source.buses.name.dropna().astype(str).tolist())
            hint = f"Did you mean {' or '.join(close)}?" if close else "Give a bus as the file names it."
            raise FileError(f"slack={wanted!r} is no bus or generator in service. {hint}")
        if len(buses := candidates.bus[found].unique()) > 1:
            labels = listing(source.buses.loc[buses, "id" if source.is_raw else "uid"])
            raise FileError(f"slack={wanted!r} fits the buses {labels}. Give one of those.")
        if (candidates.is_asked & ~found & candidates.island.isin(candidates.island[found])).any():
            raise FileError(f"slack={wanted!r} is in one island with another given slack. Give one for each island.")
        candidates.loc[found, "is_asked"] = True


def _buses_called(source: Source, wanted: Any) -> pd.Index:
    buses = source.buses
    if not isinstance(wanted, str):  # Only a PSS/E file has numbers. Those of the others are indices of the net.
        return buses.index[(buses.id if source.is_raw else buses.index) == wanted]
    return buses.index[(buses.name.astype(str).str.strip() == wanted.strip()) | (buses.uid == wanted)]
