"""pandapower's JSON format."""

from __future__ import annotations

import json

import numpy as np
import pandapower as pp
import pandas as pd

from ....errors import FileError
from ....formats.source import MAX_NESTING, as_file_error
from ..native.schema import EMPTY_NET, Net


def from_text(text: str) -> Net:
    """Read a net that pandapower or `to_text` has saved."""
    _check_nesting(text)
    with as_file_error("pandapower cannot read this as a net"):
        net = pp.from_json_string(text)
        if not isinstance(net, pp.pandapowerNet):
            raise FileError("this is JSON, but not a pandapower net. Save the net with pandapower.to_json.")
        pp.convert_format(net)
    # pandapower hands back the raw content of a table that it fails to decode.
    for table, template in EMPTY_NET.items():
        is_table = isinstance(template, pd.DataFrame) and table[0] != "_"
        if is_table and table in net and not isinstance(net[table], pd.DataFrame):
            raise FileError(f"the table {table} is damaged.", table=table)
    return net


def to_text(net: Net) -> str:
    """pandapower's JSON with every digit of every float column."""
    with as_file_error("pandapower cannot write this net as JSON"):
        document = json.loads(pp.to_json(net))
    for name, entry in document["_object"].items():
        table = net[name]
        if isinstance(table, pd.DataFrame) and len(table) and entry.get("orient") == "split":
            entry["_object"] = _with_all_digits(entry["_object"], table)
    return json.dumps(document, indent=2)


def _with_all_digits(encoded: str, table: pd.DataFrame) -> str:
    """Undo the rounding to 15 decimal places, which ruins small admittances, and the loss of infinite limits."""
    content = json.loads(encoded)
    for position, dtype in enumerate(table.dtypes):
        if dtype == np.float64:
            values = table.iloc[:, position].to_numpy()
            values = np.where(abs(values) < np.finfo(float).tiny, 0.0, values)  # pandas rejects subnormal numbers.
            for row, value in zip(content["data"], values.tolist(), strict=True):
                row[position] = None if value != value else value
    return json.dumps(content, separators=(",", ":"))


def _check_nesting(text: str) -> None:
    outside_strings = "".join(text.replace("\\\\", "").replace('\\"', "").split('"')[::2])
    codes = np.frombuffer(outside_strings.encode(), dtype=np.uint8)
    steps = ((codes == ord("[")) | (codes == ord("{"))).astype(np.int8) - ((codes == ord("]")) | (codes == ord("}")))
    if np.cumsum(steps[steps != 0], dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise FileError(f"the nesting is deeper than the limit of {MAX_NESTING} levels.")
