"""The state of the moved devices while a time series runs."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ....core.grid import Array
from ....studies.profiles import checked_profiles
from ..mapping.cells import ProfileLinks, consolidated, side_by_side
from ..read.movable import available_power, on_common_steps
from ..record import Record
from .moved_devices import MovedDevices

#: The profile columns that drive each part, as pairs of a column's position and a cell or an inverter.
Wiring = dict[str, list[list[int]]]


def wired_profiles(record: Record, moved: MovedDevices, controllers: list[Any]) -> tuple[pd.DataFrame, Wiring]:
    """All profiles of these devices in one table, and what each column drives."""
    origins, frames = moved.mapping.origins, dict(record.controls.profiles())
    units = moved.inverters.units
    unit_of = {cell: unit for unit, cell in enumerate(units.origin.tolist())}
    for number, one in enumerate(controllers):
        if one.data_source is not None:
            frame = available_power(one)
            checked_profiles({(one.element, "p_mw"): frame}, record.full)
            frames[one.element, f"available {number}"] = frame
    frames = dict(consolidated(on_common_steps(frames)))
    links = ProfileLinks(origins, frames).links
    for (table, column), frame in frames.items():
        if column.startswith("available"):
            cells, position = origins.find(table, frame.columns)
            links.append(("available", np.array([unit_of[cell] for cell in cells.tolist()]), frame, position))

    wiring: Wiring = {}
    steps = next(iter(frames.values())).index if frames else pd.RangeIndex(0)
    blocks, count = [], 0
    for part, targets, frame, position in links:
        # A year of profiles takes gigabytes, so a table that is mostly needed is shared whole.
        if 2 * len(position) < frame.shape[1]:
            frame, position = frame.iloc[:, position], np.arange(len(position))
        wiring.setdefault(part, []).extend(np.c_[count + position, targets].tolist())
        blocks.append(frame)
        count += frame.shape[1]
    return side_by_side(blocks) if blocks else pd.DataFrame(index=steps), wiring


class Operation:
    """The power of every device at the present step, and the latest estimate of the inner voltages."""

    def __init__(self, moved: MovedDevices, profiles: pd.DataFrame, wiring: Wiring) -> None:
        self.moved, self.profiles = moved, profiles
        self.wiring = {part: np.array(pairs, dtype=int).T for part, pairs in wiring.items()}
        sources, units = moved.mapping.sources, moved.inverters.units
        self.stated, self.scaling, self.inverter = sources.stated.copy(), sources.scaling.copy(), units.origin
        #: The active power that the inverters could give. Outside a time series it is what they do give.
        self.available: Array | None = None
        self.voltage: Array | None = None

    def powers_at(self, steps: Any) -> tuple[Array, Array]:
        """Origins by steps: the present power and scaling, with what the profiles say at those steps."""
        stated, scaling = (np.repeat(values[:, None], len(steps), axis=1) for values in (self.stated, self.scaling))
        if self.wiring:
            values = self.profiles.loc[steps].to_numpy().T
            for part, target in (("active", stated.real), ("reactive", stated.imag), ("scaling", scaling)):
                if part in self.wiring:
                    target[self.wiring[part][1]] = values[self.wiring[part][0]]
        return stated, scaling

    def advance(self, step: Hashable) -> None:
        # As in pandapower, an inverter without a profile of its own holds on to its last active power.
        self.available = self.stated[self.inverter].real
        if "available" in self.wiring:
            columns, units = self.wiring["available"]
            self.available[units] = self.profiles.loc[step].to_numpy()[columns]
        self.stated, self.scaling = (values[:, 0] for values in self.powers_at([step]))

    def estimate(self, boundary: Array, power: Array) -> Array:
        """The voltages of all nodes. They are NaN where the removed part cannot carry the power."""
        start = None if self.voltage is None or np.isnan(self.voltage).any() else self.voltage[:, None]
        self.voltage = self.moved.voltages(boundary[:, None], power[:, None], start)[:, 0]
        return self.voltage

    def next_inverter_power(self, voltage: Array, power: Array) -> tuple[Array, bool]:
        present = self.stated[self.inverter]
        if not len(present):
            return present, True
        available = present.real if self.available is None else self.available
        return self.moved.inverters.next_power(present, available, self.moved.inverter_voltages(voltage, power))
