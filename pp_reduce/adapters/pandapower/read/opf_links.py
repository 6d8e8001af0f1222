"""Read the DC links of an OPF, with the losses that they have in a power flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ....core.grid import NONE, Array
from ..native.opf import LINK_FROM, LINK_TO, Variables
from ..native.schema import Net
from ..native.tables import numbers


@dataclass(frozen=True, eq=False)
class Links:
    """Those in service that have a supply at both ends. One runs backwards unless its ``p_mw`` is positive."""

    index: pd.Index
    sending: Array  # variables
    receiving: Array
    efficiency: Array
    loss: Array  # in per unit
    loose_ends: Array  # the variables of links whose other end has no supply

    @classmethod
    def of(cls, net: Net, variables: Variables) -> Links:
        ends = np.array(
            [variables.find(np.full(len(net.dcline), end), net.dcline.index) for end in (LINK_FROM, LINK_TO)]
        )
        is_whole = (ends != NONE).all(axis=0)
        links, loose = net.dcline[is_whole], ends[:, ~is_whole]
        sending, receiving = np.where(numbers(links, "p_mw") > 0, ends[:, is_whole], ends[::-1, is_whole])
        efficiency, loss = 1 - numbers(links, "loss_percent") / 100, numbers(links, "loss_mw") / net.sn_mva
        return cls(links.index, sending, receiving, efficiency, loss, loose[loose != NONE])

    def coupling(self, variable_count: int) -> sp.csr_array:
        """Times the injections, this gives minus `loss`."""
        count = len(self.index)
        places = np.tile(np.arange(count), 2), np.r_[self.sending, self.receiving]
        return sp.csr_array((np.r_[self.efficiency, np.ones(count)], places), shape=(count, variable_count))
