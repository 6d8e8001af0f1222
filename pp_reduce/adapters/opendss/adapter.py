"""The contract of `base`, for OpenDSS."""

from __future__ import annotations

from pathlib import Path

from ...formats.atomic import refuse_input
from ...studies.study import Study
from ..base import Settings, Simulator
from .feeder import Feeder, read_feeder, write_feeder
from .model import FeederModel


def _write(feeder: Feeder, path: Path) -> None:
    refuse_input(path, [feeder.source])
    write_feeder(feeder, path)


SIMULATOR = Simulator(
    name="opendss",
    noun="an OpenDSS feeder",
    net_type=Feeder,
    read_model=FeederModel,
    suffixes=(".dss",),
    read_file=read_feeder,
    write_file=_write,
    has_indices=False,
    bus_names=lambda feeder: {name: name for name in feeder.buses},
    nominal_kv=lambda feeder: FeederModel(feeder, Study.AC, Settings("nominal")).nominal_kv(),
    to_plain=lambda feeder: {
        "commands": feeder._commands,
        "buses": feeder._buses,
        "coordinates": feeder._coordinates,
        "files": [str(file) for file in feeder._files],
    },
    from_plain=lambda plain: Feeder(**{**plain, "files": map(Path, plain["files"])}),
)
