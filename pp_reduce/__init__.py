"""Make power networks smaller and keep them electrically equivalent."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from . import migrations as _migrations
from ._version import __version__ as __version__

_migrations.install()

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # pandapower takes seconds to import, which `pp-reduce --help` should not wait for.
    def __getattr__(name: str) -> Any:
        if name.isidentifier() and find_spec(f".{name}", __name__):
            return import_module(f".{name}", __name__)
        if (name == "__all__" or not name.startswith("_")) and hasattr(api := import_module("._api", __name__), name):
            return getattr(api, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))
