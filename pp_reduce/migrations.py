"""Open what earlier releases stored. This is the only file that knows their module names.

The first release pickled a result with all its internals. Their classes now load as empty shells, from which the nets
and the decisions are taken. This file is imported with the package, and so imports nothing heavy at its top.
"""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_GONE = {
    "pp_reduce.core": "ac_limits dc_limits limits",
    "pp_reduce.adapters.pandapower": "devices model network opf_problem power_map shared_buses tables timeseries "
    "timeseries.movable write_branches write_devices written",
    "pp_reduce.adapters.pandapower.three_phase": "model write_branches write_devices written",
    "pp_reduce.adapters.opendss": "behaviour circuit controls definitions injections interior model paths shapes "
    "shares survivors syntax write_devices write_network written",
}
_SHELLS = {f"{package}.{module}" for package, modules in _GONE.items() for module in modules.split()}
#: Modules whose public names live on in another.
_MOVED = {
    "pp_reduce.adapters.opendss.engine": "pp_reduce.adapters.opendss.native.engine",  # for a pickled error
    "pp_reduce.batch": "pp_reduce.workflows.many",
    "pp_reduce.studies.scenarios": "pp_reduce.workflows.scenarios",
    "pp_reduce.studies.sweep": "pp_reduce.workflows.sweep",
}


class _Shell:
    """Holds the attributes of an old object, and stands in for the methods that a pickle names."""

    def __getattr__(self, name: str) -> Any:
        if name == "_shares":
            return _Shell
        raise AttributeError(name)


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _SHELLS or name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        def attribute(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            return (
                getattr(importlib.import_module(_MOVED[module.__name__]), name) if module.__name__ in _MOVED else _Shell
            )

        vars(module)["__getattr__"] = attribute


def install() -> None:
    """Let ``import``, and so ``pickle.load``, find the old modules. It comes last, after the real ones."""
    sys.meta_path.append(_OldModules())


def current_record(state: dict[str, Any]) -> dict[str, Any]:
    """The record of a stored result in today's format."""
    record = state if "format" in state else _first_record(state)
    return _second_record(record) if record["format"] == 1 else record


def _second_record(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held all shunts as admittances, and no step chose a bound on equivalent branches."""
    selection = record["selection"]
    added = {"shunts": [0] * len(selection["removed"]), "max_impedance_pu": None}
    return {**record, "format": 2, "selection": selection | added}


def _first_record(state: dict[str, Any]) -> dict[str, Any]:
    from .stored_result import plain_selection, plain_settings

    model, selection, written = (state[name] for name in ("_model", "_selection", "_written"))
    options = {name: vars(selection)[name] for name in ("max_fill", "renew_power", "voltage_estimate")}
    as_written = vars(vars(written).get("tables", written)).get("as_written")
    return {
        "format": 1,
        "study": model.study,
        "settings": plain_settings({"voltages": model.voltages, **options}),
        "nets": {"full": model.net}
        | ({} if as_written is None else {"reduced": written.net, "as_written": as_written}),
        "selection": plain_selection(selection, vars(selection)["pins"]),
    }


def current_answers(state: dict[str, Any]) -> dict[str, Any]:
    """The record of the answers in an `OpfRun`. The second release pickled them with all its internals."""
    if "format" in state:
        return state
    case, answers = vars(state["case"]), []
    for number, (position, optimum) in enumerate(zip(state["positions"], state["optima"], strict=True)):
        answer = {name: vars(optimum)[name] for name in ("cost", "power", "voltage", "price")}
        limit_prices = {"limit_prices": state["_multipliers"][number]} if state["is_lean"] else {}
        answers.append({"position": position, **answer, **limit_prices})
    return {
        "format": 1,
        "net": case["net"],
        "study": case["study"].value,
        "profiles": case["profiles"],
        "answers": answers,
    }
