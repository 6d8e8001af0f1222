"""What `expand` makes of an edit to a row that several devices share."""

import numpy as np
import pandapower as pp
import pytest
from nets import bundled, feeder

import pp_reduce as ppr


def expanded(result):
    with pytest.warns(RuntimeWarning, match="scaled in proportion"):
        return result.expand()


@pytest.mark.parametrize(("table", "column"), [("gen", "p_mw"), ("load", "p_mw"), ("load", "q_mvar")])
def test_an_edit_of_a_rei_device_scales_that_power_alone(table, column):
    net = bundled("case30")
    result = ppr.ReiReduction().apply(net, keep=range(8))
    result.net[table].loc[result.net[table].index[-1], column] *= 0.98
    full = expanded(result)
    for other, name in (("gen", "p_mw"), ("load", "p_mw"), ("load", "q_mvar")):
        factor = np.where((net[other].bus >= 8) & ((other, name) == (table, column)), 0.98, 1)
        np.testing.assert_allclose(full[other][name], net[other][name] * factor, rtol=1e-9)


def test_a_generator_with_a_rei_bus_of_its_own_gets_exactly_its_edit():
    net = bundled("case30")
    result = ppr.ReiReduction(separate=["gen"]).apply(net, keep=range(8))
    result.net.gen.loc[result.net.gen.name == "REI gen 2", "p_mw"] += 3.0
    assert (result.expand().gen.p_mw - net.gen.p_mw).tolist() == pytest.approx([0, 0, 3, 0, 0])


def test_where_load_and_generation_cancel_each_takes_a_part_by_its_size():
    net = feeder(3, loads=[2])
    pp.create_sgen(net, 2, 0.49)
    result = ppr.WardReduction().apply(net, [1], study="dc")
    result.net.ward["ps_mw"] += 0.099  # eleven times the 0.01 MW that it held
    full = expanded(result)
    assert (full.load.p_mw[0], full.sgen.p_mw[0]) == pytest.approx((0.55, 0.441))


def test_wards_that_are_all_scaled_alike_scale_all_devices():
    net = bundled("case30")
    result = ppr.WardReduction().apply(net, keep=range(8), study="dc")
    result.net.ward["ps_mw"] *= 3
    np.testing.assert_allclose(expanded(result).load.p_mw, net.load.p_mw * np.where(net.load.bus >= 8, 3, 1))
