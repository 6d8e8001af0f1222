"""The nets that come with pandapower."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from ..native.schema import Net


def bundled_names() -> list[str]:
    return list(_factories())


def bundled_net(name: str) -> Net:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern pandapower's own files.
        return _factories()[name]()


def _factories() -> dict[str, Callable[[], Any]]:
    """The module also re-exports most of pandapower, and helpers that need arguments."""
    import pandapower.networks

    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not name.startswith(("_", "get_"))
        and all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in inspect.signature(function).parameters.values()
        )
    }
