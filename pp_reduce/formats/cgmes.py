"""A CGMES model as the document that RAW and UCTE files give: pypowsybl's ohms and kV become per unit."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FileError
from .cgmes_files import load_cgmes
from .exchange import Document
from .source import as_file_error

_BASE_MVA = 100.0
_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3"}
Record = dict[str, Any]


def read_cgmes(path: Path) -> tuple[Document, list[str]]:
    """Return the document, and what the user must be told about it."""
    network, notes = load_cgmes(path)
    with as_file_error("its values cannot be converted"):
        return _Model(network, notes).document(), notes


class _Model:
    def __init__(self, network: Any, notes: list[str]) -> None:
        self.network, self.notes = network, notes
        self.loads: list[Record] = []
        self.shunts: list[Record] = []
        levels = self._table("voltage_levels").join(
            self._table("substations").get("CGMES.regionName", pd.Series(name="CGMES.regionName")), on="substation_id"
        )
        self.buses: dict[str, Record] = {}
        for row in (
            self._table("bus_breaker_view_buses")
            .join(levels, on="voltage_level_id", rsuffix="_")
            .reset_index()
            .to_dict("records")
        ):
            kv = row["nominal_v"]
            limits = {"vmin": row["low_voltage_limit"] / kv, "vmax": row["high_voltage_limit"] / kv}
            bus = self._add_bus(row["id"], row["name"] or row["id"], kv, row["v_mag"], row["v_angle"])
            bus.update(limits, zone=row["CGMES.regionName"] or None, island=row["synchronous_component"])
        limits = network.get_operational_limits().reset_index().query("acceptable_duration == -1")
        self.limits = {(row.element_id, _SIDES.get(row.side, ""), row.type): row.value for row in limits.itertuples()}

    def document(self) -> Document:
        if not self.buses:
            raise FileError("it holds no buses. A CGMES model needs the profiles EQ, SSH and TP.")
        self.loads += [self._device(row, p=row["p0"], q=row["q0"]) for row in self._rows("loads")]
        for row in self._rows("shunt_compensators"):
            control = {"mode": "discrete" if row["voltage_regulation_on"] else "locked"}
            self._add_shunt(row, self._bus(row), complex(row["g"], row["b"]), control=control)
        tables = {
            "branches": self._branches() + self._boundary_lines(),
            "transformers_3w": [self._three_windings(row) for row in self._rows("3_windings_transformers")],
            "generators": self._generators(),
            "hvdc": self._links(),
            "switches": [
                {
                    "from": self._bus(row, "1")["id"],
                    "to": self._bus(row, "2")["id"],
                    "closed": not row["open"],
                    **_identity(row),
                }
                for row in self._rows("switches")
                if row["bus_breaker_bus1_id"] and row["bus_breaker_bus2_id"]  # The others lie within a bus.
            ],
        }
        header = {"name": self.network.name, "source_format": "cgmes", "base_mva": _BASE_MVA, "base_frequency": 50.0}
        return {**header, **tables, "buses": list(self.buses.values()), "loads": self.loads, "shunts": self.shunts}

    def _table(self, name: str) -> pd.DataFrame:
        return getattr(self.network, f"get_{name}")(all_attributes=True)

    def _rows(self, name: str) -> list[Record]:
        return self._table(name).reset_index().to_dict("records")

    def _add_bus(self, uid: str, name: str, kv: float, v_kv: float = np.nan, angle: float = np.nan) -> Record:
        bus = {"id": len(self.buses) + 1, "uid": uid, "name": name, "kind": "PV", "base_kv": kv}
        return self.buses.setdefault(uid, {**bus, "vm": v_kv / kv or np.nan, "va": angle})

    def _bus(self, row: Record, side: str = "") -> Record:
        return self.buses[row[f"bus_breaker_bus{side}_id"]]

    def _device(self, row: Record, **values: Any) -> Record:
        return {"bus": self._bus(row)["id"], "in_service": row["connected"], **_identity(row), **values}

    def _add_shunt(self, row: Record, bus: Record, siemens: complex, side: str = "", **values: Any) -> None:
        power, on = siemens * bus["base_kv"] ** 2, row[f"connected{side}"]
        self.shunts.append(
            {"bus": bus["id"], "g": power.real, "b": power.imag, "in_service": on, **_identity(row), **values}
        )

    def _rating(self, row: Record, side: str) -> float:
        factors = {
            "CURRENT": np.sqrt(3) * self._bus(row, side)["base_kv"] / 1e3,
            "APPARENT_POWER": 1,
            "ACTIVE_POWER": 1,
        }
        ratings = (self.limits.get((row["id"], side, kind), np.inf) * factor for kind, factor in factors.items())
        return min((rating for rating in ratings if rating < 1e10), default=np.inf)

    def _branch(self, row: Record, first: Record, second: Record, sides: tuple[str, ...], rho: float = 1.0) -> Record:
        """pypowsybl multiplies the voltage of the first bus by `rho`, and refers the rest to the second."""
        ohm, rating = second["base_kv"] ** 2 / _BASE_MVA, min(self._rating(row, side) for side in sides)
        tap, is_line = second["base_kv"] / first["base_kv"] / rho, "rho" not in row
        shunts = {
            f"{part}_{end}": row.get(f"{part}{side}", 0.0) * ohm
            for part in "gb"
            for end, side in (("fr", 1), ("to", 2))
        }
        return {
            "from": first["id"], "to": second["id"], "r": row["r"] / ohm, "x": row["x"] / ohm, **shunts,
            "tap": 0.0 if is_line and tap == 1 else tap, "shift": -row.get("alpha", 0.0), **_identity(row),
            "rate_a": rating if rating < np.inf else 0.0, "in_service": any(row[f"connected{side}"] for side in sides),
        }  # fmt: skip

    def _branches(self) -> list[Record]:
        rows = self._rows("lines")
        for row in self._rows("2_windings_transformers"):
            present = {name: row[f"{name[0]}_at_current_tap"] for name in ("r", "x", "g1", "b1")}
            rows.append({**row, **present})
        branches = []
        for row in rows:
            ends = [self._bus(row, side) for side in "12"]
            if row["connected1"] != row["connected2"]:  # The branch still draws its charging current.
                at = int(row["connected1"])
                ends[at] = self._add_bus(
                    f"{row['id']} open", f"open end of {_identity(row)['name']}", ends[at]["base_kv"]
                )
            branches.append(self._branch(row, ends[0], ends[1], ("1", "2"), row.get("rho", 1.0)))
        return branches

    def _boundary_lines(self) -> list[Record]:
        """Two that are paired meet at their boundary point. Any other ends in a load, for the neighbour."""
        branches = []
        for row in self._rows("boundary_lines"):
            own, paired = self._bus(row), row["tie_line_id"]
            uid = f"{paired or row['id']} boundary"
            point = self._add_bus(uid, row["pairing_key"] or uid, own["base_kv"])
            branches.append(self._branch({**row, "g1": row["g"], "b1": row["b"]}, own, point, ("",)))
            if not paired:
                self.loads.append(self._device(row, bus=point["id"], p=row["p0"], q=row["q0"]))
        for row in self._rows("boundary_lines_generation"):
            generator = {"p": -row["target_p"], "q": -np.nan_to_num(row["target_q"]), "in_service": True}
            if point := self.buses.get(f"{row['id']} boundary", {}):
                self.loads.append({"bus": point["id"], **generator, "name": point["name"]})
                self.notes.append(f"the injection at {point['name']} has fixed power, and holds no voltage.")
        return branches

    def _three_windings(self, row: Record) -> Record:
        ohm, windings, star = row["rated_u0"] ** 2 / _BASE_MVA, [], []
        for side in "123":
            bus, rho, rating = self._bus(row, side), row[f"rho{side}"], self._rating(row, side)
            r, x, g, b = (row[f"{name}{side}_at_current_tap"] for name in "rxgb")
            ratio = {"tap": row["rated_u0"] / bus["base_kv"] / rho, "shift": -row[f"alpha{side}"]}
            windings.append({"bus": bus["id"], **ratio, "rate_a": rating if rating < np.inf else 0.0})
            star.append(complex(r, x) / ohm)
            if g or b:
                self._add_shunt(row, bus, complex(g, b) * rho**2, side)
                self.notes.append(f"transformer {_identity(row)['name']}: its magnetising admittance becomes a shunt.")
        pairs = [{"r": z.real, "x": z.imag} for z in np.add(star, np.roll(star, -1))]
        on = [row[f"connected{side}"] for side in "123"]
        return {
            "windings": windings,
            "z": pairs,
            "mag_g": 0.0,
            "mag_b": 0.0,
            "in_service": any(on),
            "winding_in_service": on,
            **_identity(row),
        }

    def _generators(self) -> list[Record]:
        rows = self._rows("generators")
        for row in self._rows("static_var_compensators"):
            square, holds = self._bus(row)["base_kv"] ** 2, row["regulating"] and row["regulation_mode"] == "VOLTAGE"
            limits = {"min_q_at_target_p": row["b_min"] * square, "max_q_at_target_p": row["b_max"] * square}
            power = {"target_p": 0.0, "min_p": 0.0, "max_p": 0.0, "target_q": -row["target_q"] * row["regulating"]}
            rows.append({**row, **limits, **power, "voltage_regulator_on": holds, "rated_s": np.nan})
            self.notes.append(f"the compensator {_identity(row)['name']} becomes a generator without active power.")
        generators = []
        for row in rows:
            held = self.buses.get(row["regulated_bus_breaker_bus_id"], self._bus(row))
            generator = self._device(
                row, pg=row["target_p"], qg=np.nan_to_num(row["target_q"]), vg=row["target_v"] / held["base_kv"],
                pmin=row["min_p"], pmax=row["max_p"], qmin=row["min_q_at_target_p"], qmax=row["max_q_at_target_p"],
                mbase=row["rated_s"], voltage_regulation_on=row["voltage_regulator_on"],
                regulated_bus=held["id"] if row["regulated_bus_id"] != row["bus_id"] else None,
            )  # fmt: skip
            generators.append(generator)
        self._choose_slacks([row for row in rows if row["connected"] and row["voltage_regulator_on"]])
        return generators

    def _choose_slacks(self, generators: list[Record]) -> None:
        """One for each island: by reference priority, or else where the stored angle is 0, or else the largest."""
        priority = self.network.get_extensions("referencePriorities").priority.to_dict()
        islands = set()
        for row in sorted(
            generators, key=lambda row: (priority.get(row["id"]) or np.inf, self._bus(row)["va"] != 0, -row["target_p"])
        ):
            bus = self._bus(row)
            if bus["island"] not in islands:
                islands.add(bus["island"])
                bus["kind"] = "REF"
                if not priority.get(row["id"]):
                    self.notes.append(f"no reference priority names a slack, so {_identity(row)['name']} becomes one.")

    def _links(self) -> list[Record]:
        stations = {row["id"]: row for kind in ("vsc", "lcc") for row in self._rows(f"{kind}_converter_stations")}
        links = []
        for row in self._rows("hvdc_lines"):
            ends = [stations[row[f"converter_station{side}_id"]] for side in "12"]
            first, second = ends if row["converters_mode"].startswith("SIDE_1_RECTIFIER") else ends[::-1]
            direct = row["target_p"] * (1 - first["loss_factor"] / 100)
            received = (direct - row["r"] * (direct / row["nominal_v"]) ** 2) * (1 - second["loss_factor"] / 100)
            buses, on = (
                {"from": self._bus(first)["id"], "to": self._bus(second)["id"]},
                row["connected1"] and row["connected2"],
            )
            links.append({**buses, "pf": row["target_p"], "pt": received, "in_service": on, **_identity(row)})
        return links


def _identity(row: Record) -> Record:
    return {"name": row["name"] or row["id"], "uid": row["id"]}
