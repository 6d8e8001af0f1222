"""Each of the solvers that stand in for a failing one finds the optimum that is known by hand."""

import pandapower as pp
import pytest
from markets import two_buses

import pp_reduce as ppr
from pp_reduce.core.opf import dc_solver


@pytest.fixture
def net():
    """The line carries 100 MW at 20 each. The other 50 MW cost 30 each and 0.5 for their square."""
    net = two_buses(100.0)
    net.poly_cost["cp1_eur_per_mw"] = 20.0
    pp.create_load(net, 1, 150.0)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=500), "gen", 30, cp2_eur_per_mw2=0.5)
    return net


@pytest.mark.parametrize("failing", range(dc_solver.INTERIOR_POINT_ATTEMPTS + 1))
def test_a_later_attempt_finds_the_optimum(net, monkeypatch, failing):
    solve = dc_solver.by_interior_point
    monkeypatch.setattr(dc_solver, "by_few_rows", lambda *_: None)
    monkeypatch.setattr(dc_solver, "by_interior_point", lambda one, at: None if at < failing else solve(one, at))
    run = ppr.run_opf(net)
    assert run.cost[0] == pytest.approx(2000 + 1500 + 1250, rel=1e-5)
    assert run.prices.loc[0].tolist() == pytest.approx([20, 80], rel=1e-4)


def test_a_linear_problem_survives_a_failing_simplex(net, monkeypatch):
    net.poly_cost["cp2_eur_per_mw2"] = 0.0
    solve = dc_solver.Simplex.solve
    monkeypatch.setattr(dc_solver.Simplex, "solve", lambda self, one: None if one.linear.any() else solve(self, one))
    assert ppr.run_opf(net).cost[0] == pytest.approx(3500, rel=1e-5)


@pytest.mark.parametrize("quadratic", [0.5, 0.0])
def test_each_setting_of_the_interior_point_method_is_tried_before_giving_up(net, monkeypatch, quadratic):
    net.poly_cost.loc[1, "cp2_eur_per_mw2"], tried, solve = quadratic, [], dc_solver.Simplex.solve
    monkeypatch.setattr(dc_solver, "by_few_rows", lambda *_: None)
    monkeypatch.setattr(dc_solver, "by_interior_point", lambda _, at: tried.append(at))
    monkeypatch.setattr(dc_solver.Simplex, "solve", lambda self, one: None if one.linear.any() else solve(self, one))
    monkeypatch.setattr(dc_solver.Simplex, "solve_quadratic", lambda *_: None)
    with pytest.raises(ppr.ConvergenceError, match="the solvers gave up"):
        ppr.run_opf(net)
    assert tried == 2 * list(range(dc_solver.INTERIOR_POINT_ATTEMPTS))  # again in the search for the cause
