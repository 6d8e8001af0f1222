"""The sensitivities of the DC network, worked out by hand on a triangle with a spur."""

import numpy as np
from nets import graph_net

from pp_reduce.adapters import read_model
from pp_reduce.adapters.base import Settings
from pp_reduce.core.dc_network import DcNetwork
from pp_reduce.studies.study import Study


def test_ptdf_and_lodf_of_a_triangle():
    model = read_model(graph_net([(0, 1), (1, 2), (0, 2), (2, 3)]), Study.DC, Settings())
    network = DcNetwork(model.reading.network.branches, 4)
    ptdf = np.array([[0, -2, -1, -1], [0, 1, -1, -1], [0, -1, -2, -2], [0, 0, 0, -3]]) / 3
    np.testing.assert_allclose(network.ptdf(np.arange(4)), ptdf, atol=1e-12)
    np.testing.assert_allclose(network.ptdf_of_nodes(np.arange(4)), ptdf, atol=1e-12)
    expected = [[-1, np.nan], [-1, np.nan], [1, np.nan], [0, np.nan]]
    np.testing.assert_allclose(network.lodf(np.array([0, 3])), expected, atol=1e-12)
