"""The numbers that buses have in MATPOWER and PSS/E files: the column ``number``, or without it the index plus 1."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.grid import Array
from ....formats.matpower_case import MAX_BUS_NUMBER
from .schema import Net
from .tables import numbers

# A reduced net holds this entry if its highest number was removed. pandapower saves it with the net.
HIGHEST = "highest_bus_number"


def own_numbers(net: Net) -> Array:
    """By row of the bus table. NaN marks a number that is missing, not valid, or that of an earlier bus."""
    given = numbers(net.bus, "number")
    valid = (given >= 1) & (given <= MAX_BUS_NUMBER) & (given == np.floor(given)) & ~pd.Index(given).duplicated()
    return np.where(valid, given, np.nan) if valid.any() else net.bus.index.to_numpy(float) + 1


def highest_number(net: Net) -> int:
    """The highest number of a bus that the net has, or had before a reduction."""
    return int(np.nanmax(own_numbers(net), initial=net.get(HIGHEST, 0)))


def remember_highest(reduced: Net, full: Net) -> None:
    if (highest := highest_number(full)) > highest_number(reduced):
        reduced[HIGHEST] = highest
