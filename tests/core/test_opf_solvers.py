"""The parts of the OPF solvers, against answers by hand and against plain programs."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from kernels import TRIANGLE, all_outages, branches, costs, dense_flows, opf, random_mesh
from nets import seeds
from scipy.optimize import linprog

from pp_reduce.core.dc_network import Cuts, DcNetwork
from pp_reduce.core.opf import ac_limits, ac_ties, dc_limits, dc_solver, soft_rows, ties
from pp_reduce.core.opf.prices import ac_prices, dc_prices
from pp_reduce.core.opf.problem import NoOptimum, Segments
from pp_reduce.core.opf.programs import Program, Simplex, Solution, by_interior_point
from pp_reduce.core.opf.solving import Solver, with_cause
from pp_reduce.core.opf.ties import Ties
from pp_reduce.core.outages import Outages, Pairs

LINE = branches([(0, 1)], 1 - 10j)


def program(linear, bounds, matrix, row_bounds, quadratic=0.0):
    linear, bounds, matrix, row_bounds = (np.array(part, dtype=float) for part in (linear, bounds, matrix, row_bounds))
    return Program(linear, np.broadcast_to(quadratic, linear.shape), bounds.T, sp.csr_array(matrix), row_bounds.T)


@pytest.mark.parametrize("attempt", [0, 1, 2, "active sets"])
def test_each_quadratic_solver_gives_the_powers_and_the_prices(attempt):
    """x0 and x1 share 9 at the costs x² and 2 x², and would take 6 and 3. x0 is held to 5, and x2 is fixed."""
    rows = [[1, 1, 1], [-1, 0, 0]], [(10, 10), (-5, 5)]
    given = program([0, 0, 1], [(0, 20), (0, 20), (1, 1)], *rows, quadratic=[1.0, 2, 0])
    found = Simplex().solve_quadratic(given) if attempt == "active sets" else by_interior_point(given, attempt)
    np.testing.assert_allclose(np.r_[found.x, found.duals], [5, 4, 1, 16, 6], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "falls"),
    [({}, True), ({"quadratic": [1e-3, 0]}, False), ({"linear": [2, 2]}, False), ({"linear": [3, 2]}, False)],
)
def test_a_cost_falls_without_end_only_along_open_linear_columns(change, falls):
    stated = {"linear": [1, 2], "bounds": [(0, np.inf), (-np.inf, 5)], "matrix": [[1, 1]], "row_bounds": [(3, 3)]}
    direction = program(**stated | change).falling_direction()
    assert direction.tolist() == [1, -1] if falls else direction is None


@given(seeds)
@settings(max_examples=5)
def test_a_few_soft_rows_at_a_time_give_the_answer_of_all(seed):
    rng, count = np.random.default_rng(seed), 30
    matrix = np.c_[rng.normal(size=(count + 1, 4)), np.r_[np.zeros((1, 2 * count)), np.kron(np.eye(count), [1, -1])]]
    centre, linear = rng.normal(size=count), np.r_[rng.normal(size=4), np.full(2 * count, 0.3)]
    rows, bounds = [(1, 1), *zip(centre - 0.5, centre + 0.5, strict=True)], [(-9, 9)] * 4 + [(0, np.inf)] * 2 * count
    whole = program(linear, bounds, matrix, rows, np.pad(np.ones(4), (0, 2 * count)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(soft_rows, "_ROWS_AT_ONCE", 3)
        found, expected = soft_rows.by_few_rows(whole, rng.normal(size=4)), by_interior_point(whole, 0)
    np.testing.assert_allclose(np.r_[found.x, found.duals], np.r_[expected.x, expected.duals], atol=1e-4)


@pytest.mark.parametrize(
    ("linear", "row", "least"),
    [
        ([5, 5, 5], (-9, 9), [1, 0, 0]),
        ([5, 5, 5], (2, 9), [2, -1, 0]),  # the row holds the first column up
        ([5, 6, 5], (-9, 9), [4, -3, 0]),  # the second buys for more than the price
    ],
)
def test_of_optima_that_tie_the_one_with_the_least_power_is_taken(linear, row, least):
    stated = program(linear, [(0, 4), (-3, 0), (0, 0)], [[1, 1, 1], [1, 0, 0]], [(1, 1), row])
    found = Ties(stated, Solution(np.array([4.0, -3, 0]), np.array([5.0, 0]))).without_circulation()
    np.testing.assert_allclose(found, least, atol=1e-9)


def test_two_balances_that_say_the_same_leave_a_tie_open():
    stated = program([1, 1], [(0, 4), (0, 4)], [[1, 1], [2, 2]], [(1, 1), (2, 2)])
    ties = Ties(stated, Solution(np.array([1.0, 0]), np.array([1.0, 0])))
    np.testing.assert_allclose(ties.effects(DcNetwork(branches([(0, 1)]), 2), np.array([0, 1])), [[0.5, -0.5]])


@given(seeds)
@settings(max_examples=10)
def test_the_limits_in_reach_are_those_that_some_optimum_loads(seed):
    rng = np.random.default_rng(seed)
    lines = random_mesh(rng, 5, 2)
    lines = replace(lines, limit=rng.uniform(0.9, 1.6, len(lines)))
    nodes, prices, demand = [0, 1, 2, 3], np.array([1.0, 1, 1, 2]), np.array([0, 0, 0.3, 0.5, 0.9])
    problem, step = opf(lines, demand, nodes, prices, highest=1.5)
    found = Solver(problem).solve(step)
    effect = np.transpose([dense_flows(lines, unit) for unit in np.eye(5)])
    base, effect = -effect @ demand, effect[:, nodes]
    within = np.r_[effect, -effect, [prices]], np.r_[lines.limit - base, lines.limit + base, found.cost + 1e-9]

    def most(line, sign):
        return sign * base[line] - linprog(-sign * effect[line], *within, [np.ones(4)], [1.7], (0, 1.5)).fun

    reach = np.array([max(most(line, 1), most(line, -1)) for line in range(len(lines))])
    for margin in (0.1, 0.4, 0.7):
        reached = np.union1d(found.reachable(margin).branch, np.flatnonzero(found.flow >= (1 - margin) * lines.limit))
        assert reached.tolist() == np.flatnonzero(reach >= (1 - margin) * lines.limit).tolist()


@pytest.mark.parametrize(
    ("emergency", "pairs"),
    [([9, 9, 9], []), ([1.01, 9, 9], []), ([0.99, 9, 9], [(0, 2)]), ([9, 9, 1.0], [(2, 0), (2, 1)])],
)
def test_a_tie_reaches_a_limit_after_an_outage(emergency, pairs):
    """Node 2 draws 1, from node 0 or from itself at the same price."""
    lines = branches(TRIANGLE, limit=9.0)
    problem, step = opf(lines, [0, 0, 1], [2, 0], [1.0, 1.0], highest=1.0, outages=all_outages(lines, 1.0))
    reached = Solver(problem).solve(replace(step, emergency_limit=np.array(emergency, dtype=float))).reachable(0.05)
    assert sorted(zip(reached.branch.tolist(), reached.outage.tolist(), strict=True)) == pairs


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e5])
def test_a_secure_optimum_by_hand_in_any_unit(size):
    """After the outage of line 2, line 0 carries all that node 0 gives. Each further unit saves 4 and costs 3."""
    lines = branches(TRIANGLE, 10 * size, limit=np.array([0.6, 9, 9]) * size)
    outages = all_outages(lines, size)
    problem, step = opf(lines, [0, 0, size], [0, 2], [1.0, 5.0], outages=outages, typical_power=size)
    found = Solver(problem).solve(step)
    np.testing.assert_allclose([*found.power / size, found.cost / size, *found.pair_price], [0.6, 0.4, 2.6, 4])
    np.testing.assert_allclose(found.price, [1, 5, 5])
    assert (found.priced.branch.tolist(), found.priced.outage.tolist(), found.limit_price.any()) == ([0], [2], False)
    paid = Solver(replace(problem, overload_cost=3.0)).solve(step)
    np.testing.assert_allclose([*paid.power / size, paid.cost / size], [1, 0, 1 + 3 * 0.4], atol=1e-9)


@pytest.mark.parametrize("far", [1e3, 2e4])
def test_a_bound_that_looks_like_none_counts_once_the_optimum_needs_it(far):
    problem, step = opf(branches([(0, 1)]), [0, 1], [0, 1], [1.0, 2.0], lowest=[0, -far], highest=[np.inf, 0])
    np.testing.assert_allclose(Solver(problem).solve(step).power, [far + 1, -far])
    curved = replace(step, costs=costs([1.0, 2.0], [0.1 / far, 0]))
    np.testing.assert_allclose(Solver(problem).solve(curved).power, [far + 1, -far], rtol=1e-6)


@pytest.mark.parametrize(
    ("demand", "lowest", "highest", "missing"),
    [
        (3.0, 0.0, 0.5, 1.5),
        (-3.0, -0.5, 0.0, -1.5),
        (0.0, -4.0, -3.0, 2.0),  # a load that must be served
        (0.0, 3.0, 4.0, -2.0),  # a generator that must run
    ],
)
def test_the_missing_power_is_what_the_line_cannot_carry(demand, lowest, highest, missing):
    bounds = {"lowest": [-9, lowest], "highest": [9, highest]}
    problem, step = opf(branches([(0, 1)], limit=1.0), [0, demand], [0, 1], [1.0, 1.0], **bounds)
    cause = with_cause(NoOptimum("it is infeasible"), problem, step)
    np.testing.assert_allclose(cause.missing, [0, missing])
    assert cause.branches.tolist() == [0] and str(cause) == "it is infeasible"


def test_a_feasible_step_on_which_a_solver_gave_up_keeps_its_reason():
    lines, error = branches(TRIANGLE, limit=2.0), NoOptimum("it gave up")
    for outages in (None, all_outages(lines, 1.0)):
        assert with_cause(error, *opf(lines, [0, 0, 1], [0], [1.0], outages=outages)) is error


@pytest.mark.parametrize("limits_power", [False, True])
@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_each_ac_price_is_what_one_more_unit_costs(limits_power, unit):
    lines = branches(TRIANGLE, np.array([2 - 10j, 3 - 8j, 1 - 9j]), limit=np.array([9, np.inf, 0.5]))
    problem, step = opf(lines, [0, 0.3 + 0.1j, 1.2 + 0.3j], [0, 2], [unit, 5 * unit], limits_power=limits_power)
    problem = replace(problem, shunt=np.array([0, 0.02 + 0.1j, 0]))
    step.voltage_limits[1:, 1] = 1.2
    solver = Solver(problem)
    found, nudge = solver.solve(step), 1e-3

    def slope(name, where, size=1):
        changed = [getattr(step, name).copy() for _ in range(2)]
        changed[0][where] += nudge * size
        changed[1][where] -= nudge * size
        more, less = (solver.solve(replace(step, **{name: values})).cost for values in changed)
        return (more - less) / 2 / nudge

    slopes = slope("demand", 1), slope("demand", 1, 1j), -slope("limit", 2), -slope("voltage_limits", (0, 1))
    prices = found.price[1].real, found.price[1].imag, found.limit_price[2], found.voltage_price[0]
    np.testing.assert_allclose(prices, slopes, rtol=1e-3, atol=1e-4 * unit)
    if not limits_power:
        admittance = lines.stamps().matrix(3) + sp.diags_array(problem.shunt)
        for is_unknown in np.eye(3, dtype=bool):
            known = np.where(is_unknown, np.nan + 1j * np.nan, found.price)
            completed = ac_prices(lines, sp.csr_array(admittance), found.voltage, known, step.voltage_limits)
            np.testing.assert_allclose(completed, found.price, atol=1e-4 * unit)


def test_the_dc_price_of_a_removed_node_follows_from_the_limit_that_binds():
    """The textbook triangle: with line 2 full, node 1 lies halfway between the two prices."""
    lines = branches(TRIANGLE, limit=np.array([9, 9, 2 / 3]))
    prices = dc_prices(lines, np.array([0, -1 / 30, -2 / 30]), np.array([10, np.nan, 30]))
    np.testing.assert_allclose(prices, [10, 20, 30])


@pytest.mark.parametrize(("bid", "is_endless"), [(1.5, False), (2.0, False), (2.5, True)])
def test_two_open_devices_on_a_node_trade_without_end_if_the_buyer_bids_more(bid, is_endless):
    seller = Segments(np.array([0, 0]), *np.array([[1.0, 2], [0, -1], [-np.inf, 1], [1, np.inf]]))
    buyer = Segments(np.array([1, 1]), *np.array([[bid, 9], [0, 0], [-np.inf, 0], [0, np.inf]]))
    problem, step = opf(LINE, [0, 0], [1, 1, 0], [0, 0, 0], lowest=[0, -np.inf, 0], highest=[np.inf, 0, np.inf])
    step = replace(step, costs=costs([0, 0, 0.1], segments=Segments.concatenate([seller, buyer])))
    if is_endless:
        with pytest.raises(NoOptimum, match="without end") as raised:
            ac_ties.open_variables(problem, step)
        assert raised.value.variables.tolist() == [0, 1]
    else:
        assert ac_ties.open_variables(problem, step).all()


@pytest.mark.parametrize(("bid", "is_open"), [(0.5, [True, True, False]), (2.0, [False, False, False])])
def test_a_far_bound_counts_as_open_unless_a_trade_reaches_it(bid, is_open):
    problem, step = opf(LINE, [0, 0], [1, 1, 0], [1, bid, 1], [0, -1e6, -5e4], [1e6, 0, 5e4], typical_power=10.0)
    assert ac_ties.open_variables(problem, step)[:3].tolist() == is_open


def test_devices_of_one_node_and_one_price_stop_feeding_each_other():
    nodes, prices, lowest = [1, 1, 1, 1, 0, 1], [2, 2, 2, 3, 2, 2], [1, 0, -9, -9, -9, -9]
    problem, step = opf(LINE, [0, 0], nodes, prices, lowest, 9, quadratic=[0, 0, 0, 0, 0, 1])
    power = ac_ties.without_circulation(problem, step, np.array([4 + 2j, 1, -2 - 3j, -5, -6 + 1j, -7]))
    np.testing.assert_allclose(power, [2.5, 0.5, -1j, -5, -6 + 1j, -7])


@given(seeds)
@settings(max_examples=8)
def test_the_range_of_a_flow_is_that_over_all_balanced_dispatches(seed):
    rng = np.random.default_rng(seed)
    lines = random_mesh(rng, 5, 2)
    lines = replace(lines, log_ratio=1j * rng.uniform(-0.02, 0.02, len(lines)))
    fixed, nodes = -rng.uniform(0, 1, 5), np.array([0, 2, 2, 4])
    lowest, highest = np.r_[-np.inf, rng.uniform(-1, 0.5, 3)], np.r_[np.inf, rng.uniform(1, 2, 3)]
    base = dense_flows(lines, fixed)
    effect = np.transpose([dense_flows(lines, fixed + np.eye(5)[node]) - base for node in nodes])
    balanced = {"A_eq": [np.ones(4)], "b_eq": [-fixed.sum()], "bounds": np.c_[lowest, highest]}
    expected = [base + sign * np.array([linprog(sign * row, **balanced).fun for row in effect]) for sign in (1, -1)]
    limits = dc_limits.DcLimits(lines, fixed, nodes, lowest, highest)
    found = limits._flow_ranges(np.arange(len(lines)), fixed[:, None], lowest[:, None], highest[:, None])
    np.testing.assert_allclose(found[:, :, 0], expected, atol=1e-6)


def test_the_margins_that_keep_an_inner_voltage_within_its_limits():
    """The voltage is 0.8 times a mean of the ports' voltages, which differ by 0.2. The second mean turns aside."""
    terms, limits = 0.8 * np.array([[1, 0.25], [1, 0.25 + 0.1j], [1, 1.5], [1, 0.5]]), np.tile([0.76, 0.84], (4, 1))
    limits[3] = 0.0, 2.0
    lowest, highest = np.tile([0.94, 0.9], (4, 1)), np.tile([1.06, 1.1], (4, 1))
    rise, fall, _ = ac_limits._needed_margins(terms, lowest, highest, np.full(4, 0.2), limits)
    sag = 0.2 * np.sqrt(3) / 4
    np.testing.assert_allclose(rise, [np.hypot(0.95, sag) - 0.91, np.hypot(0.97, sag) - 0.91, 1.05 - 0.94, 0])
    np.testing.assert_allclose(fall, [1.09 - 1.05, 1.11 - 1.05, 1.16 - 1.05, 0])


@pytest.mark.parametrize("price", [None, 3.0])
def test_a_tie_keeps_the_limits_of_the_intact_net_whatever_an_overload_costs(price):
    """Node 2 draws 1. Line 2 is full once node 0 gives 0.6, so line 0 stays below its limit."""
    lines = branches(TRIANGLE, limit=np.array([0.3, 9, 0.4]))
    problem, step = opf(lines, [0, 0, 1], [0, 2], [1.0, 1.0], highest=1.0, outages=all_outages(lines, 1.0))
    step = replace(step, emergency_limit=np.full(3, 9.0))
    assert Solver(replace(problem, overload_cost=price)).solve(step).reachable(0.05).branch.tolist() == [2]


def test_too_many_suspects_all_count_as_reached(monkeypatch):
    monkeypatch.setattr("pp_reduce.core.opf.ties._MOST_PROGRAMS", 1)
    lines = branches(TRIANGLE, limit=np.array([0.25, 9, 0.4]))
    problem, step = opf(lines, [0, 0, 1], [0, 2], [1.0, 1.0], highest=1.0)
    assert Solver(problem).solve(step).reachable(0.05).branch.tolist() == [0, 2]


def test_a_quadratic_cost_elsewhere_does_not_stop_an_endless_trade_but_a_limit_does():
    settings = {"lowest": [-np.inf, -np.inf, 0], "quadratic": [0, 0, 1.0]}
    problem, step = opf(branches([(0, 1)]), [0, 1], [0, 1, 1], [1.0, 5.0, 1.0], **settings)
    with pytest.raises(NoOptimum) as caught:
        Solver(problem).solve(step)
    assert caught.value.variables.tolist() == [0, 1]
    problem, step = opf(branches([(0, 1)], limit=3.0), [0, 1], [0, 1, 1], [1.0, 5.0, 1.0], **settings)
    np.testing.assert_allclose(Solver(problem).solve(step).power, [3, -4, 2], atol=1e-6)


def test_the_end_of_a_link_trades_only_reactive_power_with_its_neighbours():
    problem, step = opf(LINE, [0, 0], [0, 1, 1, 0], np.zeros(4), -9, 9)
    problem = replace(problem, coupling=sp.csr_array([[1.0, 1, 0, 0]]))
    power = ac_ties.without_circulation(problem, step, np.array([-2 + 1j, 2 + 3j, -1 - 1j, 5 - 2j]))
    np.testing.assert_allclose(power, [-2, 2 + 2j, -1, 5 - 1j])
    power = ac_ties.without_circulation(problem, step, np.array([-2 + 1j, 2 - 3j, 1 - 1j, -5 + 2j]))
    np.testing.assert_allclose(power, [-2 + 1j, 2 - 3j, 1 - 1j, -5 + 2j])


@pytest.mark.parametrize(("quadratic", "expected"), [([1e-3, 0], 2000), ([0, 2e-3], 1000)])
def test_a_quadratic_cost_of_either_side_ends_a_trade_on_one_node_in_ac(quadratic, expected):
    problem, step = opf(LINE, [0, 0], [0, 0], [1.0, 5.0], [0, -np.inf], [np.inf, 0], quadratic)
    np.testing.assert_allclose(Solver(problem).solve(step).power.real, [expected, -expected], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e4])
def test_an_ac_dispatch_on_one_node_is_the_merit_order_to_seven_digits(unit):
    """The second unit costs 2 up to 1 and 6 beyond, and the third 3 + 2 p."""
    steps = Segments(np.array([1, 1]), *np.array([[2 * unit, 6 * unit], [0, -4 * unit], [-np.inf, 1], [1, np.inf]]))
    problem, step = opf(LINE, [2.5, 0], [0, 0, 0], np.zeros(3), highest=[1, 3, 3])
    found = Solver(problem).solve(replace(step, costs=costs([unit, 0, 3 * unit], [0, 0, unit], steps)))
    np.testing.assert_allclose([*found.power.real, found.price[0].real / unit], [1, 1, 0.5, 4], atol=5e-7)
    assert found.cost == pytest.approx(4.75 * unit, rel=1e-7)


def test_a_watched_pair_has_a_price_only_while_it_binds_however_small_that_is():
    lines = branches(TRIANGLE, limit=np.array([0.6, 9, 9]))
    problem, step = opf(lines, [0, 0, 1], [0, 2], [10.0, 10.01], outages=all_outages(lines, 1.0))
    solver = Solver(problem)
    assert solver.solve(step).pair_price.tolist() == pytest.approx([0.01])
    assert not len(solver.solve(replace(step, demand=step.demand / 2)).priced)


@pytest.mark.parametrize(
    ("linear", "quadratic", "typical"),
    [
        ([0, -8, 1, 2, 7, 6, 5, 4, 3, 9, 10, 11, 12], 0.0, 4),
        ([0, -1], [3, 1], 2),
        ([1, 1, 1e6], 0.0, 100),
        ([0], 0.0, 1),
    ],
)
def test_the_typical_cost_is_the_lower_quartile_unless_shedding_dwarfs_it(linear, quadratic, typical):
    assert dc_solver._typical_cost(np.array(linear), np.array(quadratic)) == pytest.approx(typical)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("stiffness", [1e-3, 1e4])
def test_the_prices_at_the_generators_give_all_others(seed, stiffness):
    rng = np.random.default_rng(seed)
    mesh, nodes, demand = random_mesh(rng, 8, 3), [0, 2, 4, 6], rng.uniform(0.2, 0.5, 8)
    even = np.abs(dense_flows(mesh, np.isin(np.arange(8), nodes) * demand.sum() / 4 - demand))
    lines = branches(np.c_[mesh.first, mesh.second], mesh.y_11 * stiffness, even + rng.uniform(0.02, 0.3, len(even)))
    problem, step = opf(lines, demand, nodes, [10.0, 20, 30, 40], quadratic=1.0, typical_power=1.0)
    found = Solver(problem).solve(step)
    known = np.where(np.isin(np.arange(8), nodes), found.price, np.nan)
    assert np.ptp(found.price) > 1
    np.testing.assert_allclose(dc_prices(lines, found.voltage * (1 - 5e-5), known), found.price, atol=1e-4)


@pytest.mark.parametrize("mvar", [2.0, -2.0])
def test_the_missing_reactive_power_is_what_no_device_can_give(mvar):
    problem, step = opf(branches([(0, 1)], -1e4j), [0, 1 + 1j * mvar], [0], [1.0])
    step.lowest[1], step.highest[1] = -0.5, 0.5
    cause = with_cause(NoOptimum("it gave up"), problem, step)
    np.testing.assert_allclose(cause.missing, [0, 0.75j * mvar], atol=1e-3)
    assert str(cause) == "it is locally infeasible" and not len(cause.branches)


@pytest.mark.parametrize(("reason", "ending"), [("it is infeasible", "held voltage is at fault"), ("it gave up", "up")])
def test_a_flow_that_a_shifter_forces_is_not_blamed_on_the_load(reason, ending):
    problem, step = opf(branches([(0, 1), (0, 1)], limit=0.1, shift=np.array([0, 0.5])), [0, 1], [0], [1.0])
    assert str(with_cause(NoOptimum(reason), problem, step)).endswith(ending)


@pytest.mark.parametrize(("size", "short"), [(1.0, 0.01), (50.0, 1e-4)])
def test_a_slight_conflict_under_an_outage_is_named_with_the_intact_limit_in_its_way(size, short):
    """The spur could relieve line 0 after the outage of line 2, but for its own limit."""
    lines = branches([*TRIANGLE, (2, 3), (2, 3)], limit=size * np.array([9, 9, 9, 0.2, 9]))
    problem, step = opf(lines, [0, 0, size, 0], [0, 3], [1.0, 5.0], outages=all_outages(lines, size))
    step = replace(step, emergency_limit=size * np.array([0.6 - short, 9, 9, 9, 9]))
    cause = with_cause(NoOptimum("it is infeasible"), replace(problem, typical_power=size), step)
    assert (cause.conflicts.branch.tolist(), cause.conflicts.outage.tolist(), cause.branches.tolist()) == (
        [0],
        [2],
        [3],
    )
    np.testing.assert_allclose(cause.conflicts.flow - cause.conflicts.limit, short * size)


@pytest.mark.parametrize("seed", range(6))
def test_the_pairs_in_reach_are_those_that_some_secure_optimum_fills(seed):
    rng = np.random.default_rng(seed)
    lines = replace(random_mesh(rng, 5, 2), limit=np.full(7, 9.0))
    outages, nodes, demand = all_outages(lines, 1.0), [0, 1, 3], np.array([0, 0, 0.3, 0.5, 0.9])
    problem, step = opf(lines, demand, nodes, np.ones(3), highest=1.5, outages=outages)
    pairs = Pairs(*np.nonzero(~np.eye(7, dtype=bool)))
    effect = outages.weights(pairs) @ np.transpose([dense_flows(lines, unit) for unit in np.eye(5)])
    base, effect, rating = -effect @ demand, effect[:, nodes], rng.uniform(0.95, 1.3, 7)
    found, limit = Solver(problem).solve(replace(step, emergency_limit=rating)), rating[pairs.branch]
    within = np.r_[effect, -effect], np.r_[limit - base, limit + base], [np.ones(3)], [1.7], (0, 1.5)
    most = [
        max(sign * start - linprog(-sign * row, *within).fun for sign in (1, -1))
        for start, row in zip(base, effect, strict=True)
    ]
    assert pairs.among(found.reachable(0.05)).tolist() == (most >= limit * (1 - 1e-4)).tolist()


def test_each_island_balances_its_own_dispatch_in_the_range_of_a_flow():
    lines, fixed = branches([(0, 1), (2, 3)]), np.array([0, -1.0, 0, -5.0])
    limits = dc_limits.DcLimits(lines, fixed, np.arange(4), np.zeros(4), np.array([0.7, 0.9, np.inf, 2.0]))
    found = limits._flow_ranges(np.arange(2), fixed[:, None], limits.lowest[:, None], limits.highest[:, None])
    np.testing.assert_allclose(found[:, :, 0], [[0.1, 3], [0.7, 5]])


def test_a_simplex_takes_further_rows_and_columns_and_other_bounds():
    simplex = Simplex()
    first = simplex.solve(program([1, 3], [(0, 9), (0, 9)], [[1, 1]], [(5, 5)]))
    second = simplex.solve(program([1, 3, 1.5], [(0, 9), (1, 9), (0, 9)], [[1, 1, 0], [1, 0, -1]], [(6, 6), (-2, 2)]))
    np.testing.assert_allclose([*first.x, *second.x, *second.duals], [5, 0, 5, 1, 3, 2.5, -1.5])
    assert not simplex.is_infeasible


@pytest.mark.parametrize("size", [1e-6, 1.0])
def test_a_fall_of_the_cost_counts_in_any_unit_and_against_any_open_bound(size):
    stated = program([size, 1.01 * size, 9], [(0, np.inf), (-np.inf, 0), (0, 1)], [[2, 2, 1]], [(-np.inf, 3)])
    assert stated.falling_direction().tolist() == [0, -1, 0]
    assert replace(stated, row_bounds=np.array([[3.0], [3]])).falling_direction().tolist() == [1, -1, 0]
    assert by_interior_point(program([1], [(2, 2)], [[1]], [(2, 2)]), 0) is None


def test_a_dc_step_has_its_shunts_its_angle_and_the_price_of_each_island():
    lines = branches([(0, 1), (3, 2)], limit=np.array([0.5, 9]))
    settings = {"references": np.array([3, 0]), "start_angle": np.array([0.2, 0, 0, -0.4]), "shunt": np.full(4, 0.25)}
    problem, step = opf(lines, [0, 1, 2, 0], [0, 1, 3], [1.0, 2.0, 7.0], **settings)
    found = Solver(problem).solve(step)
    np.testing.assert_allclose(found.power, [0.75, 0.75, 2.5])
    np.testing.assert_allclose([found.voltage, found.price], [[0.2, 0.15, -0.625, -0.4], [1, 2, 7, 7]])
    np.testing.assert_allclose([found.flow, found.limit_price], [[0.5, 2.25], [1, 0]])


def test_an_ac_problem_without_a_solution_is_called_locally_infeasible():
    problem, step = opf(LINE, [0, 50], [0], [1.0])
    with pytest.raises(NoOptimum, match="locally infeasible"):
        Solver(problem).solve(step)


@pytest.mark.parametrize(("emergency", "share", "unaffected"), [(9.0, 1.0, []), (0.5, 1.0, [(3, 0)]), (9.0, 0.5, [])])
def test_of_the_pairs_that_an_outage_leaves_alone_one_stands_for_a_lower_emergency_limit(emergency, share, unaffected):
    """Line 3 is a spur of the triangle, and no tie moves the flow on line 4, another spur."""
    lines = branches([*TRIANGLE, (2, 3), (2, 4)], limit=1.0)
    outages = Outages(DcNetwork(lines, 5), Cuts(np.arange(3), np.arange(3), np.full(3, share)), np.ones(5))
    problem, step = opf(lines, np.zeros(5), [0], [1.0], outages=outages)
    step = replace(step, emergency_limit=np.full(5, emergency))
    pairs = Pairs(np.array([1, 1, 3, 3, 3, 4]), np.array([0, 2, 0, 1, 2, 0]))
    found = ties._distinct(problem, step, pairs, np.array([1.0, 1, 1, 1, 0]))
    assert list(zip(found.branch, found.outage, strict=True)) == [(1, 0), (1, 2), *unaffected]


def test_a_step_that_is_infeasible_is_not_called_unbounded():
    """Two units at node 0 could trade without end, but the line cannot carry the demand."""
    problem, step = opf(branches([(0, 1)], limit=0.5), [0, 1], [0, 0], [1.0, 2.0], lowest=-np.inf)
    with pytest.raises(NoOptimum) as caught:
        Solver(problem).solve(step)
    assert caught.value.may_be_infeasible
    assert with_cause(caught.value, problem, step).missing.real.tolist() == pytest.approx([0, 0.5])


def test_a_limit_ends_a_trade_without_bounds_beside_a_phase_shifter():
    """The shifter's loop flow is no part of the trade, which uses only the unlimited spur and so has no end."""
    lines = branches([*TRIANGLE, (0, 3)], limit=np.array([9, 9, 9, np.inf]), shift=np.array([0.1, 0, 0, 0]))
    problem, step = opf(lines, [0, 0, 1, 0], [0, 3], [1.0, 2.0], lowest=-np.inf)
    with pytest.raises(NoOptimum, match="without end"):
        Solver(problem).solve(step)
    np.testing.assert_allclose(Solver(problem).solve(replace(step, limit=np.full(4, 9.0))).power, [10, -9])


def test_a_simplex_that_gives_up_has_not_proved_infeasibility(monkeypatch):
    monkeypatch.setattr(dc_solver.Simplex, "solve", lambda *_: None)
    monkeypatch.setattr(dc_solver.Simplex, "is_infeasible", False)
    monkeypatch.setattr(dc_solver.Program, "falling_direction", lambda _: None)
    problem, step = opf(branches([(0, 1)]), [0, 1], [0], [1.0])
    assert Solver(problem).solve(step).power.tolist() == pytest.approx([1])


@pytest.mark.parametrize("admittance", [10.0, 1 - 10j])
def test_a_solver_prints_nothing_holds_the_reference_angle_and_needs_no_costs(admittance, capfd):
    problem, step = opf(branches([(0, 1)], admittance), [0, 1], [0], [0.0], start_angle=np.full(2, 0.4))
    step.voltage_limits[0] = 1.0
    found = Solver(problem).solve(step)
    assert (found.voltage[0] if problem.dc else np.angle(found.voltage[0])) == pytest.approx(0.4)
    assert found.cost == 0 and capfd.readouterr() == ("", "")


def test_a_watched_ac_limit_may_be_open_at_one_step_and_bind_at_the_next():
    problem, step = opf(branches([(0, 1)], -1e3j), [0, 1], [0, 1], [1.0, 5.0], limits_power=True)
    solver = Solver(problem, np.array([0]))
    found = [solver.solve(replace(step, limit=np.array([limit]))) for limit in (np.inf, 0.5, np.inf)]
    assert [one.cost for one in found] == pytest.approx([1, 3, 1], abs=1e-5)
    assert [one.limit_price[0] for one in found] == pytest.approx([0, 4, 0], abs=1e-4)


@pytest.mark.parametrize("admittance", [10.0, -1e3j])
@pytest.mark.parametrize("order", [1, -1])
def test_a_small_battery_does_not_feed_its_neighbour_at_the_same_price(admittance, order):
    lowest, highest = [-0.3, -0.2, 0][::order], [0.1, 0.2, 0.7][::order]
    problem, step = opf(branches([(0, 1)], admittance), [0, 0.05], [0, 0, 0], np.ones(3), lowest, highest)
    assert np.abs(Solver(problem).solve(step).power.real).sum() == pytest.approx(0.05, abs=1e-6)


def test_a_tie_moves_no_flow_on_a_spur_and_no_device_with_a_quadratic_cost():
    network, solution = DcNetwork(branches([(0, 1), (1, 2)]), 3), Solution(np.array([1.0, 0]), np.ones(1))
    stated = program([1, 1], [(0, 4), (-4, 4)], [[1, 1]], [(1, 1)])
    np.testing.assert_allclose(Ties(stated, solution).effects(network, np.arange(2)), [[0.5, -0.5], [0, 0]])
    assert Ties(replace(stated, quadratic=np.array([0, 1.0])), solution).effects(network, np.arange(2)) is None


@pytest.mark.parametrize(("short", "is_named"), [(2e-6, True), (5e-7, False)])
def test_missing_power_is_named_from_a_millionth_of_the_typical_one(short, is_named):
    problem, step = opf(branches([(0, 1)], limit=50.0), [0, 50 * (1 + short)], [0], [1.0], typical_power=50.0)
    assert (with_cause(NoOptimum("it is infeasible"), problem, step).missing is not None) == is_named


def test_the_search_for_any_solution_has_no_costs():
    free = program([1], [(0, 1)], [[1]], [(1, 1)], quadratic=2.0).without_costs()
    assert not free.linear.any() and not free.quadratic.any()


def test_a_node_without_any_branch_gets_no_price():
    prices = dc_prices(branches([(0, 1)]), np.zeros(3), np.array([7.0, np.nan, np.nan]))
    np.testing.assert_allclose(prices, [7, 7, np.nan])


@pytest.mark.parametrize(("shunt", "bounds", "missing"), [(0.3, 0, 0.2), (0, -0.3, 0.2), (0, 0.3, -0.2)])
def test_a_shunt_and_a_small_device_that_must_run_count_in_the_missing_power(shunt, bounds, missing):
    settings = {"lowest": [-9, bounds], "highest": [9, bounds], "shunt": np.array([0, shunt])}
    problem, step = opf(branches([(0, 1)], limit=0.1), [0, 0], [0, 1], [1.0, 1.0], **settings)
    np.testing.assert_allclose(with_cause(NoOptimum("it is infeasible"), problem, step).missing, [0, missing])


def test_a_limit_counts_as_reached_if_the_search_among_the_ties_fails(monkeypatch):
    monkeypatch.setattr(ties, "least", lambda *_: None)
    found = Ties(program([1, 1], [(0, 4), (0, 4)], [[1, 1]], [(1, 1)]), Solution(np.array([1.0, 0]), np.ones(1)))
    assert found.reached(np.zeros((1, 2)), np.zeros(1), np.ones(1), np.ones(1)).tolist() == [True]
