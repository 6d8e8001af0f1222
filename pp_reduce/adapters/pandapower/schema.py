"""What is known about pandapower's tables: every column that refers to a bus or an element, and the devices."""

from __future__ import annotations

from dataclasses import dataclass

#: The columns that hold an AC bus. A bus-bus switch has a second bus in ``element``.
BUS_COLUMNS: dict[str, tuple[str, ...]] = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "dcline": ("from_bus", "to_bus"),
    "tcsc": ("from_bus", "to_bus"),
    **dict.fromkeys(["switch", "ext_grid", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar"], ("bus",)),
    **dict.fromkeys(["load", "sgen", "gen", "storage", "motor", "shunt", "ward", "xward"], ("bus",)),
    **dict.fromkeys(["asymmetric_load", "asymmetric_sgen"], ("bus",)),
}
#: Tables that name an element by a column with its table and a column with its index.
ELEMENT_COLUMNS = {
    "poly_cost": ("et", "element"),
    "pwl_cost": ("et", "element"),
    "measurement": ("element_type", "element"),
}
#: Columns that name an element of a fixed table.
LINK_COLUMNS = {("gen", "power_station_trafo"): "trafo"}
#: The table of ``switch.element``, by ``switch.et``.
SWITCH_TARGETS = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
#: Tables of older nets whose index is that of another table.
COMPANIONS = {"bus_geodata": "bus", "line_geodata": "line"}
#: Tables of objects that read or write elements.
ACTORS = ("controller", "protection")
DC_TABLES = ("bus_dc", "line_dc", "load_dc", "source_dc")
KNOWN_TABLES = {"bus", "group", "output_writer", *BUS_COLUMNS, *ELEMENT_COLUMNS, *COMPANIONS, *ACTORS, *DC_TABLES}

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
#: Elements whose buses always stay.
TERMINAL_TABLES = {
    "ext_grid": "slack",
    "dcline": "terminal of a DC link",
    **dict.fromkeys(["svc", "ssc", "tcsc"], "terminal of a FACTS device"),
    **dict.fromkeys(["vsc", "vsc_stacked", "vsc_bipolar"], "terminal of a converter to a DC grid"),
}

ZIP_COLUMNS = ("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent")
_PQ = (("p_mw", "q_mvar"),)
_PQ_BY_PHASE = tuple((f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")


@dataclass(frozen=True)
class DeviceTable:
    """How a table of devices states its power."""

    sign: int  # +1 where positive power is injected
    power: tuple[tuple[str, str], ...]  # pairs of active and reactive columns
    becomes: str  # the table of a moved row
    model: tuple[str, ...] = ()  # rows that differ in these columns are not aggregated


DEVICES = {
    "load": DeviceTable(-1, _PQ, "load", ZIP_COLUMNS),
    "sgen": DeviceTable(+1, _PQ, "sgen"),
    "gen": DeviceTable(+1, _PQ, "gen"),
    "storage": DeviceTable(-1, _PQ, "storage"),
    "motor": DeviceTable(-1, _PQ, "load"),
    "asymmetric_load": DeviceTable(-1, _PQ_BY_PHASE, "asymmetric_load", ("type",)),
    "asymmetric_sgen": DeviceTable(+1, _PQ_BY_PHASE, "asymmetric_sgen", ("type",)),
    "ward": DeviceTable(-1, (("ps_mw", "qs_mvar"),), "ward"),
    "xward": DeviceTable(-1, (("ps_mw", "qs_mvar"),), "ward"),
    "shunt": DeviceTable(-1, (), "shunt"),
}
#: Columns that grow with the size of a device and are never negative.
SIZE_COLUMNS = ("sn_mva", "sn_a_mva", "sn_b_mva", "sn_c_mva", "min_e_mwh", "max_e_mwh")
BOUND_COLUMNS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")

#: An OPF reads this rating, and any larger one, as no limit.
UNLIMITED_MVA = 1e10

#: What a new row holds where its writer says nothing. Other columns are left empty, or False.
ROW_DEFAULTS: dict[str, object] = {
    "in_service": True,
    "scaling": 1.0,
    "parallel": 1,
    "df": 1.0,
    "step": 1,
    "max_step": 1,
    "slack_weight": 0.0,
    "current_source": True,
    "temperature_degree_celsius": 20.0,
    "alpha": 0.0,
    "leakage_resistance_ratio_hv": 0.5,
    "leakage_reactance_ratio_hv": 0.5,
    **dict.fromkeys(["controllable", "tdpf", "tap_dependency_table", "step_dependency_table"], False),
    "reactive_capability_curve": False,
    **dict.fromkeys(["pfe_kw", "i0_percent", "gf_pu", "bf_pu", "gt_pu", "bt_pu", "pz_mw", "qz_mvar"], 0.0),
    **dict.fromkeys(ZIP_COLUMNS, 0.0),
}
