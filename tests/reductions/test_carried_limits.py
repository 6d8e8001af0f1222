"""The limits that an OPF's equivalent carries, against values by hand."""

import numpy as np
import pandapower as pp
import pytest
from judge import solved
from nets import KA_PER_MW, add_line, add_trafo, feeder, frame, graph_net, market

import pp_reduce as ppr


def corridor(limits_mw=(4.0, 2.0, 9.0)):
    net = market(feeder(4, loads=[]), limits_mw, 3)
    net.sn_mva, net.bus[["min_vm_pu", "max_vm_pu"]] = 7.0, (0.95, 1.05)
    return net


def reduced(net, study="ac_opf", keep=(3,)):
    return ppr.InversionReduction().apply(net, list(keep), study=study)


@pytest.mark.parametrize("sn_mva", [7.0, 1e5])
@pytest.mark.parametrize("study", ["ac_opf", "dc_opf"])
def test_the_limit_of_a_corridor_is_carried_on_any_base(sn_mva, study):
    net = corridor()
    net.sn_mva = sn_mva
    line = reduced(net, study).net.line
    assert (line.max_i_ka * line.max_loading_percent / 100).tolist() == pytest.approx([net.line.max_i_ka[1]])


def test_the_ends_of_a_corridor_rise_by_the_sag_of_its_middle():
    net = corridor()
    net.line["length_km"] = [50.0, 25.0, 25.0]
    net.ext_grid["controllable"], across = True, 2 * abs(20 + 30j) / 400 / 2
    net.line["max_i_ka"] /= 2
    small = reduced(net).net
    np.testing.assert_allclose(small.bus[["min_vm_pu", "max_vm_pu"]], [[np.hypot(0.95, across / 2), 1.05]] * 2)
    assert (small.line.max_i_ka * small.line.max_loading_percent / 100).tolist() == pytest.approx([KA_PER_MW])
    net.line["max_i_ka"] *= 1.5  # The sag would now cost more than 0.002 pu.
    assert len(reduced(net).net.bus) > 2


@pytest.mark.parametrize(("limits", "stays"), [((0.0, 2.0), False), ((0.97, 2.0), True), ((0.0, 1.03), True)])
def test_one_voltage_limit_is_enough_to_keep_a_bus(limits, stays):
    net = corridor([np.nan] * 3)
    net.line["max_i_ka"], net.line["max_loading_percent"], net.ext_grid["controllable"] = 1.0, np.nan, True
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]], net.bus.loc[2, ["min_vm_pu", "max_vm_pu"]] = limits, (0.0, 2.0)
    assert reduced(net).net.bus.index.tolist() == ([0, 1, 3] if stays else [0, 3])


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("study", ["ac_opf", "dc_opf"])
def test_a_limit_behind_a_ratio_binds_where_it_does_in_the_full_net(study, backwards):
    net = corridor()
    net.line = net.line.drop([1, 2])
    add_line(net, 2, 3, max_i_ka=2 * KA_PER_MW, max_loading_percent=100.0)
    add_trafo(net, *[1, 2][:: -1 if backwards else 1], 3, tap=4, max_loading_percent=90.0)
    net.trafo[["pfe_kw", "i0_percent"]], net.bus.loc[[1, 2], ["min_vm_pu", "max_vm_pu"]] = 0.0, (0.0, 2.0)
    small = reduced(net, study).net
    assert small.bus.index.tolist() == [0, 3] and small.line.empty
    full, found = (ppr.run_opf(one, study=study) for one in (net, small))
    assert found.cost[0] == pytest.approx(full.cost[0], rel=1e-5) and len(found.binding)


@pytest.mark.parametrize("mw", [1.5, -1.5])
def test_a_load_inside_a_corridor_shifts_its_limits_apart(mw):
    """The limit of 2 MW on the middle line holds in both directions."""
    net = corridor((9.0, 2.0, 9.0))
    pp.create_load(net, 1, mw, controllable=False)
    for price, most in ((10.0, 2), (90.0, -2)):
        net.poly_cost.loc[0, "cp1_eur_per_mw"], net.sgen["min_p_mw"] = price, -10.0
        result = reduced(net, "dc_opf")
        assert solved(result.net, "dc_opf").res_sgen.p_mw[0] == pytest.approx(most, abs=1e-5)
        assert result.branch_map.limit.tolist() == ["carried"] * 3 and len(result.net.bus) == 2


@pytest.mark.parametrize(("limit", "fate"), [(0.6, "redundant"), (0.4, "kept")])
def test_the_limit_of_a_spur_goes_only_if_its_load_stays_within_it(limit, fate):
    net = corridor((9.0, 9.0, limit))
    net.sgen["bus"] = 1
    pp.create_load(net, 3, 0.5, controllable=False)
    assert reduced(net, "dc_opf", [1]).branch_map.limit.iloc[-1] == fate


@pytest.mark.parametrize("backwards", [False, True])
def test_the_current_limit_of_a_spur_becomes_a_lowest_voltage(backwards):
    """1 MW passes a limit of 1.02 MVA at nominal voltage only above 1 / 1.02 pu. The capacitor's current does not."""
    net = corridor((9.0, 9.0, 1.02))
    net.line.loc[2, ["from_bus", "to_bus"]], net.line["length_km"] = [2, 3][:: -1 if backwards else 1], 1e-3
    net.sgen["bus"] = 1
    pp.create_load(net, 3, 1.0, controllable=False)
    limits = reduced(net, keep=[1]).net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]]
    assert limits.tolist() == pytest.approx([1 / 1.02, 1.05], abs=1e-5)
    net.load["p_mw"], net.line.loc[2, "c_nf_per_km"] = 0.0, 1e12 / (400 * 100 * np.pi)
    limits = reduced(net, keep=[1]).net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]]
    assert limits.tolist() == pytest.approx([0.95, 1.02], abs=1e-5)


@pytest.mark.parametrize(("mvar", "is_carried"), [(0.015, True), (0.025, False)])
def test_a_shunt_in_a_corridor_may_cost_a_hundredth_of_its_limit(mvar, is_carried):
    net = corridor((np.nan, np.nan, 2.0))
    net.line.loc[:1, ["max_i_ka", "max_loading_percent"]], net.line["length_km"] = (1.0, np.nan), [1.0, 1e-6, 1e-6]
    net.bus.loc[[1, 2], ["min_vm_pu", "max_vm_pu"]] = 0.0, 2.0
    pp.create_shunt(net, 1, mvar)
    result = reduced(net)
    small = result.net
    assert (len(small.bus) == 2) == is_carried
    if is_carried:
        with pytest.raises(ppr.InputError, match="at step 1"):  # The shunt would draw more.
            result.map_profiles({("bus", "max_vm_pu"): frame(3, 1.05, 1.1)})
        limit = small.line.max_i_ka * small.line.max_loading_percent / 100 / KA_PER_MW
        assert limit.tolist() == pytest.approx([2 - 1.05 * mvar], rel=1e-4)


@pytest.mark.parametrize(("mvar", "is_carried"), [(1.0, True), (3.0, False)])
def test_the_ends_of_a_corridor_fall_by_the_rise_that_a_capacitor_causes(mvar, is_carried):
    net = corridor([np.nan] * 3)
    net.line[["max_i_ka", "max_loading_percent", "r_ohm_per_km"]] = 1.0, np.nan, 0.0
    net.line["length_km"], net.ext_grid["controllable"] = [2.0, 1.0, 1.0], True
    net.bus.loc[[1, 2], "min_vm_pu"], net.bus.loc[2, "max_vm_pu"] = 0.0, 2.0
    pp.create_shunt(net, 1, -mvar)
    small = reduced(net).net
    assert (len(small.bus) == 2) == is_carried
    highest = 1.05 * (1 - 0.3 * mvar / 400 * is_carried)
    np.testing.assert_allclose(small.bus.loc[[0, 3], ["min_vm_pu", "max_vm_pu"]], [[0.95, highest]] * 2, rtol=1e-9)


@pytest.mark.parametrize("limits", [(0.95, 2.0), (0.0, 1.05)])
def test_the_voltage_limit_behind_a_ratio_is_scaled_by_it(limits):
    net = market(feeder(2, loads=[]), [9.0], 1)
    add_trafo(net, 1, low := pp.create_bus(net, 10.0), 150, tap=4)
    net.trafo[["pfe_kw", "i0_percent"]], net.bus[["min_vm_pu", "max_vm_pu"]] = 0.0, (0.0, 2.0)
    net.bus.loc[low, ["min_vm_pu", "max_vm_pu"]] = limits
    expected = [0.95 * 1.04, 2] if limits[0] else [0, 1.05 * 1.04]
    assert reduced(net, keep=[1]).net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]].tolist() == pytest.approx(expected)


def test_two_spurs_whose_voltage_limits_exclude_each_other_keep_their_buses():
    net = market(graph_net([(0, 1), (1, 2), (1, 3)]), [9.0] * 3, 1)
    net.bus[["min_vm_pu", "max_vm_pu"]] = [[0.9, 1.1], [0.9, 1.1], [1.01, 1.1], [0.9, 1.02]]
    np.testing.assert_allclose(reduced(net, keep=[1]).net.bus[["min_vm_pu", "max_vm_pu"]].loc[1], [1.01, 1.02])
    net.bus.loc[3, "max_vm_pu"] = 1.005
    assert len(reduced(net, keep=[1]).net.bus) == 4


def test_a_tiny_limit_and_a_tiny_load_inside_a_corridor_still_count():
    net = corridor((1e-4, 2e-4, 9.0))
    pp.create_load(net, 1, 1e-6, controllable=False)
    for price, most in ((10.0, 1e-4 + 1e-6), (90.0, -1e-4 + 1e-6)):
        net.poly_cost.loc[0, "cp1_eur_per_mw"], net.sgen["min_p_mw"] = price, -10.0
        small = reduced(net, "dc_opf").net
        assert len(small.bus) == 2 and ppr.run_opf(small).dispatch["sgen", "p_mw"][0][0] == pytest.approx(most)


def test_two_corridors_with_other_ratios_each_rise_by_their_own_sag():
    """Each is a transformer and two lines. Its high side rises by the margin of its low side, times its ratio."""
    net = market(graph_net([(1, 2), (2, 3), (4, 5), (5, 6)]), [1.0] * 4, 3)
    net.line["length_km"], net.ext_grid["controllable"] = 30.0, True
    pp.create_gen(net, 6, 0.0), pp.create_ext_grid(net, other := pp.create_bus(net, 20.0), controllable=True)
    add_trafo(net, 0, 1, tap=4), add_trafo(net, other, 4, tap=-5)
    net.trafo[["pfe_kw", "i0_percent"]], net.bus[["min_vm_pu", "max_vm_pu"]] = 0.0, (0.0, 2.0)
    net.trafo["vkr_percent"] = 8 * 0.2 / np.hypot(0.2, 0.3)  # the lines' angle
    net.bus.loc[[2, 3, 5, 6, 0, other], "min_vm_pu"] = [0.95] * 4 + [0.95 * 1.04, 0.95 * 0.95]
    net.bus.loc[[0, 3, 6, other], "max_vm_pu"] = 1.1
    lowest = reduced(net, keep=[3, 6]).net.bus.min_vm_pu
    assert lowest.index.tolist() == [0, 3, 6, other] and lowest[3] > 0.9501
    np.testing.assert_allclose(lowest[[0, other]] / lowest[[3, 6]].to_numpy(), [1.04, 0.95], rtol=1e-9)


@pytest.mark.parametrize("tap", [4, -4])
@pytest.mark.parametrize("kv", [20.0, 40.0])
def test_the_same_for_a_ratio_below_one_and_for_a_higher_level_at_the_far_end(tap, kv):
    net = corridor()
    net.line, net.bus.loc[[2, 3], "vn_kv"] = net.line.drop([1, 2]), kv
    add_line(net, 2, 3, max_i_ka=2 * KA_PER_MW * 20 / kv, max_loading_percent=100.0)
    add_trafo(net, 2, 1, tap=tap)
    net.trafo[["pfe_kw", "i0_percent"]], net.bus.loc[[1, 2], ["min_vm_pu", "max_vm_pu"]] = 0.0, (0.0, 2.0)
    small = reduced(net, "ac_opf").net
    full, found = (ppr.run_opf(one, study="ac_opf") for one in (net, small))
    assert len(small.bus) == 2 and found.cost[0] == pytest.approx(full.cost[0], rel=1e-5) and len(found.binding)
