"""pandapower's SQLite and pickle files."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower.io_utils import transform_net_with_df_and_geo

from ....errors import FileError
from ....formats.source import as_file_error
from ..native.schema import Net
from ..native.solver import quiet_pandapower
from .excel import net_of_frames


def read_sqlite(path: Path) -> Net:
    """As ``from_sqlite``, but that opens the file for writing, leaves it open, and does not update older nets."""
    fault = "this is no net that pandapower.to_sqlite has saved, or it is damaged"
    with as_file_error(fault), quiet_pandapower():
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            names = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
            if not {"bus", "dtypes", "parameters"} <= set(names):
                raise FileError(f'{fault}: it needs the tables "bus", "dtypes" and "parameters".')
            queries = {name: 'SELECT * FROM "{}"'.format(name.replace('"', '""')) for name in names}
            frames = {name: pd.read_sql_query(query, database) for name, query in queries.items()}
        return net_of_frames({name: f.set_index(f.columns[0]).rename_axis(None) for name, f in frames.items()})


def read_pickle(path: Path) -> Net:
    """As ``from_pickle``, but that takes any dictionary for a net."""
    with as_file_error("this is no pickle, or it is damaged"), quiet_pandapower(), path.open("rb") as stream:
        content = pd.read_pickle(stream)
        if not isinstance(content, dict) or not {"bus", "line", "version"} <= content.keys():
            raise FileError(f"it holds a {type(content).__name__}, not a net. Save the net with pandapower.to_pickle.")
        net = content if isinstance(content, pp.pandapowerNet) else pp.pandapowerNet(content)
        transform_net_with_df_and_geo(net, ["bus_geodata"], ["line_geodata"])
        pp.convert_format(net)
    return net
