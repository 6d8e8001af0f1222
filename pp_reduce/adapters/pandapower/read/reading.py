"""What was read of a net."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array, Devices, Grid, Points
from ....errors import InputError, row_error
from ....studies.study import Study
from ...base import Settings
from ..native.network import Network
from ..native.schema import Net
from ..native.tables import numbers
from .devices import Ratings, zip_factors
from .movable import MovableControls
from .opf_problem import OpfProblem


@dataclass(frozen=True, eq=False)
class Reading:
    """A net as one balanced network. In a three-phase study that is the positive sequence."""

    net: Net  # a private copy
    study: Study
    settings: Settings
    network: Network
    solution: Network  # holds the solved base case, where there is one
    grid: Grid
    ratings: Ratings
    zip_shares: Array  # by node
    controls: MovableControls
    opf: OpfProblem | None
    notes: tuple[str, ...]

    @cached_property
    def zip_factors(self) -> Array:
        """By node: what the ZIP shares multiply power by at the reference voltage."""
        return zip_factors(self.zip_shares, self.grid.voltage)

    @property
    def is_solved(self) -> bool:
        """Whether the reference voltages are those of an AC power flow."""
        return self.settings.solves_base_case and not self.study.is_dc


def grid_of(network: Network, devices: Devices, voltage: Array, must_stay: Mapping[int, str]) -> Grid:
    """``must_stay`` goes by bus label."""
    live, log_nominal = np.flatnonzero(network.bus_node != NONE), network.log_nominal_voltage
    return Grid(
        buses=network.buses.to_numpy(dtype=np.int64),
        points=Points(live, network.bus_node[live], np.zeros(len(live), dtype=int)),
        stamps=network.stamps,
        elements=network.elements,
        terminals=network.terminals,
        devices=devices,
        voltage=voltage,
        nominal=network.nominal_voltage,
        shift=log_nominal.imag,
        sources=np.flatnonzero(np.isin(network.bus_node, network.slack_nodes)),
        must_stay=network.by_position(must_stay),
        links=network.links,
        shunts=network.shunts(),
    )


def given_voltages(table: pd.DataFrame, network: Network, phases: Sequence[str], like: str) -> Array:
    """Supplied buses by phases: the user's voltages. ``phases`` are what their columns hold between vm and pu."""
    pairs = [(f"vm{phase}_pu", f"va{phase}_degree") for phase in phases]
    if missing := [column for pair in pairs for column in pair if column not in table]:
        raise InputError(f"voltages has no column {missing}. Give magnitudes and angles by bus, as in {like}.")
    rows = table[~table.index.duplicated()].reindex(network.buses[network.bus_node != NONE])
    values = np.stack([numbers(rows, vm) * np.exp(1j * np.deg2rad(numbers(rows, va))) for vm, va in pairs], axis=1)
    if (faulty := (~np.isfinite(values) | (values == 0)).any(axis=1)).any():
        raise row_error("bus", rows.index[faulty], "voltages has no value", "Give one for every supplied bus")
    return values
