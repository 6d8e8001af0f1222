"""Apply profiles to the full net, and map them to the reduced one."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

from ...studies.profiles import Profiles, checked_profiles
from .solver import working_copy


def nets_by_step(net: Any, profiles: Profiles) -> Iterator[tuple[Hashable, Any]]:
    """Each time step, with a copy of the net that has its values."""
    profiles, steps = checked_profiles(profiles, net)
    for position, step in enumerate(steps):
        snapshot = working_copy(net)
        for (table, column), frame in profiles.items():
            snapshot[table].loc[frame.columns, column] = frame.iloc[position].to_numpy()
        yield step, snapshot
