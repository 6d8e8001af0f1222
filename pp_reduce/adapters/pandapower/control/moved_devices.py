"""The removed part with its devices: what the controller and the expansion of a time series both work on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ....core.equivalent import require_room
from ....core.grid import NONE, Array, incidence
from ....errors import InputError
from ..mapping.power_map import PowerMap
from ..read.devices import scale_parts, zip_factors
from ..read.movable import can_back_substitute, device_mask, indices_of
from ..record import Record
from .inverters import Inverters
from .removed_part import RemovedPart
from .sensitivities import Sensitivities


@dataclass(frozen=True, eq=False)
class MovedDevices:
    """Powers are in MVA and in the sign of their table, by origin of the map."""

    mapping: PowerMap
    part: RemovedPart
    inverters: Inverters
    base_mva: float
    buses: Array  # the labels of the boundary
    bus_zip_shares: Array  # in the reduced net
    origin_place: Array  # by origin: its node, numbered as in the part
    renewed: Array  # by origin: whether it has moved, or stays where the mean of the ZIP shares changed
    row_bus: Array  # by row: its position in `buses`
    inverter_bus: Array  # by inverter: the position in `buses` of the bus that represents its own
    sensitivities: Sensitivities | None

    @classmethod
    def of(cls, record: Record, controllers: list[Any], polynomial: bool = False) -> MovedDevices:
        """The moved devices, and all inverters of the ``DERController``s."""
        if not can_back_substitute(record.selection):
            raise InputError(
                "Voltages cannot be back-substituted through a REI or admittance equivalent, past removed "
                'generators, or with outside_shunts="power". Use InversionReduction, or expand one step at a time.'
            )
        reading, grid, elimination = record.reading, record.grid, record.elimination
        devices, watched = grid.devices, record.zip.corrected.copy()
        for controller in controllers:
            watched |= device_mask(devices, {controller.element: indices_of(controller)})
        if polynomial:
            watched |= devices.injects & np.isin(devices.table, ["load", "sgen", "storage"])
        mapping = PowerMap.of(record, watched)
        node = devices.node[mapping.sources.device]
        home = grid.buses[record.selection.representative[devices.bus[mapping.sources.device]]]

        port_bus = record.layout.port_bus
        row_bus = mapping.rows.buses(record.as_written)
        buses = np.unique(
            np.r_[port_bus, row_bus, home, record.as_written.ward.bus.loc[record.zip.rows]].astype(np.int64)
        )
        to_bus = incidence(np.arange(len(port_bus)), np.searchsorted(buses, port_bus), (len(port_bus), len(buses)))
        bus_node, inner = record.node_of_bus.loc[buses].to_numpy(), elimination.inner
        shares = record.zip.original_shares[np.r_[inner, bus_node]]
        part = RemovedPart(elimination.y_ee, elimination.y_ep @ to_bus, (to_bus.T @ elimination.y_pe).tocsr(), shares)
        place = elimination.inner_position[node]
        place = np.where(place == NONE, len(inner) + np.searchsorted(buses, home), place)

        inverters = Inverters.of(controllers, mapping.origins)
        origin, base = inverters.units.origin, reading.network.base_mva
        moved = cls(
            mapping=mapping,
            part=part,
            inverters=inverters,
            base_mva=base,
            buses=buses,
            bus_zip_shares=record.zip.shares[bus_node],
            origin_place=place,
            renewed=mapping.sources.moved | record.zip.corrected[mapping.sources.device],
            row_bus=np.searchsorted(buses, row_bus),
            inverter_bus=np.searchsorted(buses, home[origin]),
            sensitivities=None,
        )
        if not polynomial or not len(origin):
            return moved
        require_room(len(origin) * len(node), "sensitivities", reading.settings.max_fill)
        injection = moved._injection(mapping.sources.stated * mapping.sources.scaling)
        size = np.maximum(np.abs(injection), 1e-3 * np.abs(injection).max(initial=1e-3))
        size[origin] = inverters.units.rating / base / 2
        fitted = Sensitivities.fitted(grid, node, injection, size, node[origin], bus_node[moved.inverter_bus])
        return replace(moved, sensitivities=fitted)

    def _injection(self, power: Array) -> Array:
        return (self.mapping.origins.sign * power.T).T / self.base_mva

    @cached_property
    def _to_nodes(self) -> sp.csr_array:
        moved = np.flatnonzero(self.renewed)
        return incidence(self.origin_place[moved], moved, (len(self.part.zip_shares), len(self.origin_place)))

    def voltages(self, boundary: Array, power: Array, start: Array | None = None) -> Array:
        """See `RemovedPart.voltages`. ``power`` includes the scaling."""
        return self.part.voltages(boundary, self._to_nodes @ self._injection(power), start)

    def inverter_voltages(self, voltage: Array, power: Array) -> Array:
        """The magnitude at each inverter's original bus, by step if there is a second axis."""
        if self.sensitivities is None:
            return np.abs(voltage[self.origin_place[self.inverters.units.origin]])
        at_new_bus = np.abs(voltage[self.part.inner_count + self.inverter_bus])
        return at_new_bus + self.sensitivities.difference(self._injection(power)) * (at_new_bus != 0)

    def missing_demand(self, voltage: Array, power: Array) -> Array:
        """By boundary bus, at one step: the demand that the rows lack because their weights are for other voltages."""
        nodal = self._to_nodes @ self._injection(power)
        true = self.part.arriving(voltage[:, None], nodal[:, None])[:, 0] * self.base_mva
        factors = zip_factors(self.bus_zip_shares, voltage[self.part.inner_count :])
        written = self.mapping.rows.sign * self.mapping.apply(power * self.renewed)
        supplied = voltage[self.part.inner_count :] != 0
        factors[~supplied] = 1 + 1j
        lacking = -scale_parts(true, 1 / factors.real + 1j / factors.imag)
        np.add.at(lacking, self.row_bus, written)
        return lacking * supplied


def complex_voltage(vm_pu: pd.DataFrame | pd.Series, va_degree: pd.DataFrame | pd.Series) -> Array:
    return vm_pu.to_numpy(dtype=float) * np.exp(1j * np.deg2rad(va_degree.to_numpy(dtype=float)))
