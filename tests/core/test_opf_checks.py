"""The check of an OPF answer, on answers that are wrong by a known amount."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from kernels import TRIANGLE, all_outages, answer, branches, costs, opf

from pp_reduce.core.grid import NONE
from pp_reduce.core.opf import checks
from pp_reduce.core.opf.problem import NoOptimum, Segments
from pp_reduce.core.outages import NO_PAIRS, Pairs

#: 1 for each unit up to 2, and 3 beyond, on the second variable.
KINKED = Segments(np.array([1, 1]), *np.array([[1.0, 3], [0, -4], [-np.inf, 2], [2, np.inf]]))


def listed(pairs):
    return sorted(zip(pairs.branch.tolist(), pairs.outage.tolist(), strict=True))


def test_costs_and_their_slopes():
    curve = costs([2.0, 0.0], [0.5, 0.0], KINKED)
    curve.polynomial[:, 2] = 7, 1, 2  # of the first reactive power
    power = np.array([4 + 3j, 5])
    assert curve.by_variable(power).tolist() == [8 + 8 + 7 + 3 + 18, 2 + 9]
    assert curve.marginal(power).tolist() == [6 + 13j, 0]
    assert curve.without(np.array([False, True])).by_variable(power).tolist() == [44, 0]
    assert curve.without(np.array([True, False])).by_variable(power).tolist() == [0, 11]
    assert curve.rebased(4).by_variable(power / 4).tolist() == [44, 11]
    assert (curve.rebased(4).segments.start[1], curve.rebased(4).segments.end[0]) == (0.5, 0.5)


def test_another_base_changes_no_price_of_the_whole():
    problem, step = opf(branches([(0, 1)], limit=2.0), [0, 1], [0], [5.0], overload_cost=3.0, shunt=np.ones(2))
    found = replace(answer(problem, [0, -0.1], [1.0], 5.0), multiplier=np.ones(1), pair_price=np.ones(1))
    small, other = problem.rebased(4), found.rebased(4)
    assert (small.overload_cost, small.typical_power, small.shunt[0], step.rebased(4).limit[0]) == (12, 0.25, 0.25, 0.5)
    assert [other.power[0], other.flow[0], small.flows_at(other.voltage)[0]] == [0.25] * 3
    assert [other.price[0], other.multiplier[0], other.pair_price[0]] == [20, 4, 4]


@pytest.mark.parametrize(("limit", "allowed"), [(100.0, 1e-3 + 5e-5), (0.0, 5e-5)])
def test_a_flow_may_exceed_its_limit_by_the_tolerance_alone(limit, allowed):
    flows = limit + allowed * np.array([-1, 0.95, 1.05])
    assert checks.is_overloaded(flows, np.full(3, limit), 50.0).tolist() == [False, False, True]


def test_voltages_and_flows_near_their_limits_and_beyond():
    lines = branches([(0, node) for node in range(1, 6)], -10j, limit=np.array([0.5, 0.5, 1.0, 1.0, np.inf]))
    problem, step = opf(lines, np.zeros(6), [0], [1.0])
    step.voltage_limits[0] = 1.0
    found = answer(problem, np.array([1.0, 0.956, 1.0505, 1.095, 0.899, 1.085]) + 0j, [0j])
    np.testing.assert_allclose(checks.voltage_room(step, found.voltage), [0, 0.056, 0.0495, 0.005, -0.001, 0.015])
    broken, near = checks.broken_limits(problem, step, found), checks.limits_near(step, found, 0.1)
    assert (broken.branches.tolist(), broken.nodes.tolist()) == ([1, 3], [4])
    assert (near.branches.tolist(), near.nodes.tolist()) == ([1, 2, 3], [3, 4])


@pytest.mark.parametrize(
    ("resistance", "price", "cost", "free"),
    [(0.01, [5, 5, 5], 5, []), (0.01, [5, 5, 1e-5], 5, [2]), (0.01, [5, 5, 1e-4], 5, []), (0, 5, 5, [0, 1, 2])],
)
def test_in_ac_all_limits_are_in_reach_where_losses_cost_nothing(resistance, price, cost, free):
    lines = branches(TRIANGLE, 1 / (resistance + 0.1j), limit=np.array([9.0, 9.0, np.inf]))
    problem, step = opf(lines, np.zeros(3), [0], [cost])
    reached = checks.limits_in_reach(problem, step, answer(problem, np.ones(3, complex), [0j], price), 0.05)
    assert reached.nodes.tolist() == free
    assert reached.branches.tolist() == [line for line in (0, 1) if set(TRIANGLE[line]) & set(free)]


def secure_triangle(limits):
    """One unit flows from node 0 to node 2: 1/3, 1/3 and 2/3, and after an outage all of it on the other path."""
    lines = branches(TRIANGLE, limit=np.array(limits))
    problem, step = opf(lines, [0, 0, 1], [0], [1.0], outages=all_outages(lines, 1.0))
    return problem, step, answer(problem, [0, -1 / 30, -2 / 30], [1.0])


def test_limits_after_an_outage_bind_or_break():
    problem, step, found = secure_triangle([1.0, 0.9, 1.04])
    found = replace(found, priced=Pairs(np.array([0]), np.array([2])), pair_price=np.array([7.0]))
    binding, over = checks.binding_and_overloaded(problem, step, found)
    assert (listed(binding), binding.price.tolist(), listed(over), over.price.tolist()) == (
        [(0, 2)],
        [7],
        [(1, 2)],
        [0],
    )
    assert listed(checks.loaded_pairs(problem, step, found, 0.05)) == [(0, 2), (1, 2), (2, 0), (2, 1)]
    with pytest.raises(NoOptimum, match="failed the check") as raised:
        checks.check_answer(problem, step, found)
    assert raised.value.may_be_infeasible
    checks.check_answer(replace(problem, overload_cost=1.0), step, found)


def test_a_branch_that_is_full_before_any_outage_binds_under_one_only_with_a_price():
    lines = branches([*TRIANGLE, (2, 3), (2, 3)], limit=np.array([9, 9, 9, 0.5, 9]))
    problem, step = opf(lines, [0, 0, 0, 1], [0], [1.0], outages=all_outages(lines, 1.0))
    found = answer(problem, [0, -1 / 30, -2 / 30, -2 / 30 - 0.05], [1.0])
    assert listed(checks.binding_and_overloaded(problem, step, found)[0]) == []
    priced = replace(found, priced=Pairs(np.array([3]), np.array([1])), pair_price=np.ones(1))
    assert listed(checks.binding_and_overloaded(problem, step, priced)[0]) == [(3, 1)]


@pytest.mark.parametrize(("margin", "outages"), [(0.01, []), (0.05, [2]), (0.09, [1, 2]), (0.2, [2])])
def test_an_outage_is_monitored_if_it_is_a_branchs_worst_or_adds_more_than_the_margin(margin, outages):
    """Of parallel lines, the first is loaded to 0.81, and after the others' outages to 0.92 and 0.97."""
    lines = branches([(0, 1)] * 3, np.array([43.0, 7, 10]), limit=np.array([43 / 60 / 0.81, 9, 9]))
    problem, step = opf(lines, [0, 1], [0], [1.0], outages=all_outages(lines, 1.0))
    found = replace(answer(problem, [0, -1 / 60], [1.0]), reachable=lambda _: NO_PAIRS)
    assert listed(checks.limits_in_reach(problem, step, found, margin).pairs) == [(0, one) for one in outages]


@pytest.mark.parametrize("admittance", [10.0, 2 - 10j])
def test_the_misfit_is_the_largest_error_of_a_balance_a_link_or_a_bound(admittance):
    shunt, voltage = np.array([0, 0.2]), np.array([0, -0.1])
    flows = np.array([1.0, -1.0]) + shunt
    if np.iscomplexobj(admittance):
        voltage = np.array([1.05, 0.95]) * np.exp(1j * voltage)
        flows = voltage * np.conj(admittance * (voltage - voltage[::-1]) + shunt * voltage)
    demand = np.array([0.5, 2.0])
    problem, step = opf(branches([(0, 1)], admittance), demand, [0, 1], [1.0, 1.0], shunt=shunt)
    found = answer(problem, voltage, power := flows + demand)

    def misfit(problem=problem, **changes):
        return checks.largest_misfit(problem, replace(step, **changes), found)

    assert misfit() < 1e-12
    assert misfit(demand=demand + np.array([0, 0.03])) == pytest.approx(0.03)
    parts = np.array([power.real, power.imag])
    assert misfit(lowest=parts + np.array([[0.04], [0]])) == pytest.approx(0.04)
    assert misfit(highest=parts - [[0], [0.05]]) == pytest.approx(0 if problem.dc else 0.05, abs=1e-12)
    linked = replace(problem, coupling=sp.csr_array([[1.0, 1.0]]))
    assert misfit(linked, coupled=np.array([power.real.sum() + 0.06])) == pytest.approx(0.06)
    checks.check_answer(replace(problem, typical_power=10.0), replace(step, demand=demand + 9e-4), found)
    for wrong in (replace(step, demand=demand + 1.1e-3), replace(step, limit=np.array([0.5]))):
        with pytest.raises(NoOptimum):
            checks.check_answer(replace(problem, typical_power=10.0), wrong, found)


def test_crossed_bounds_count_only_where_the_study_reads_them():
    problem, step = opf(branches([(0, 1)]), [0, 1], [0, 1], [1.0, 1.0])
    step.lowest[1, 1], step.highest[1, 1], step.voltage_limits[1] = 2, 1, (1.02, 1.01)
    checks.check_bounds(problem, step)
    with pytest.raises(NoOptimum, match="lower bound") as raised:
        checks.check_bounds(replace(problem, dc=False), step)
    assert raised.value.variables.tolist() == [1] and not raised.value.may_be_infeasible
    step.lowest[1, 1] = 1
    with pytest.raises(NoOptimum, match="min_vm_pu"):
        checks.check_bounds(replace(problem, dc=False), step)


@pytest.mark.parametrize(("cost", "price", "is_free"), [(0.0, 1e-9, True), (1e-9, 1e-9, False), (1.0, 1.0, False)])
def test_in_ac_each_limit_is_in_reach_where_nothing_has_a_cost(cost, price, is_free):
    problem, step = opf(branches([(0, 1)], 2 - 10j, limit=9.0), [0, 0], [0], [cost])
    reach = checks.limits_in_reach(problem, step, answer(problem, [1 + 0j, 1], [0j], price), 0.05)
    assert (reach.branches.tolist(), reach.nodes.tolist()) == ([0] * is_free, [0, 1] * is_free)


@pytest.mark.parametrize(("room", "is_near"), [(0.0099, True), (0.0101, False)])
def test_a_voltage_is_near_its_limit_within_the_margin_of_half_its_range(room, is_near):
    problem, step = opf(branches([(0, 1)], -10j), [0, 0], [0], [1.0])
    found = answer(problem, [1 + 0j, 1.1 - room], [0j])
    assert checks.limits_near(step, found, 0.1).nodes.tolist() == [1] * is_near


def test_what_a_tie_reaches_is_divided_into_intact_limits_and_pairs():
    problem, step, found = secure_triangle([9.0, 9.0, 9.0])
    found = replace(found, reachable=lambda _: Pairs(np.array([0, 1]), np.array([NONE, 2])))
    reach = checks.limits_in_reach(problem, step, found, 0.05)
    assert (reach.branches.tolist(), listed(reach.pairs)) == ([0], [(1, 2)])


def test_crossed_bounds_of_active_power_name_their_variable_in_dc():
    problem, step = opf(branches([(0, 1)]), [0, 1], [0, 1, 1], np.ones(3), lowest=[0, 0, 2], highest=1)
    with pytest.raises(NoOptimum, match="lower bound") as raised:
        checks.check_bounds(problem, step)
    assert raised.value.variables.tolist() == [2]


def test_a_limit_of_apparent_power_counts_the_voltage_with_the_current():
    problem, _ = opf(branches([(0, 1)], -10j), [0, 0], [0], [1.0], limits_power=True)
    assert problem.flows_at(np.array([1.1, 1.0]) + 0j).tolist() == pytest.approx([1.1])
