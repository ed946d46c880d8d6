"""Domains, gradings, time grids and the error estimate, each without a solve."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stockloan_fem as sl
from stockloan_fem.adaptivity import estimate
from stockloan_fem.adaptivity.hierarchy import Hierarchy
from stockloan_fem.planning import level, timegrid
from stockloan_fem.planning.axis import Axis, Stretch, apportion
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.pricing.solve import make_task

PUT = sl.Option(right="put", strike=100.0, maturity=4.0, exercise="american")
MARKET = sl.BlackScholes(rate=0.05, volatility=0.3)
LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)


def planned(contract, market, at, deviations=5.0, **keys):
    return make_plan(make_task(contract, market, at, 0.0, None, keys).request, deviations)


def stock(**changes):
    given = {"maturity": 1.0, "volatility": lambda t, S: 0.2 * S, "payoff": lambda t, S: np.maximum(100 - S, 0)}
    return sl.Problem(states=[sl.State("S", at_upper=sl.Slope(0.0))], **given | changes)


@pytest.mark.parametrize("deviations", [4.0, 7.0])
def test_the_domain_reaches_the_lognormal_quantile(deviations):
    ends = planned(PUT, MARKET, [100.0], deviations).domain.ends[0]
    assert ends[0] == 0 and math.log(ends[1] / 100) == pytest.approx(0.005 * 4 + deviations * 0.3 * 2, rel=1e-6)


def test_the_loan_s_mesh_moves_with_the_debt_and_ends_where_the_value_is_known():
    plan = planned(LOAN, sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4), [(0.7, 0.0)])
    assert plan.today.equation.frame.growth == (0.09, 0.09) and plan.today.timing.constant
    assert plan.domain.known == pytest.approx([np.inf, 0.7])
    assert (plan.method.transport, plan.method.advected, plan.method.block_width([9, 9], 1)) == ("split", (1,), 1)
    first = Hierarchy(plan).level(Hierarchy(plan).initial())
    assert plan.domain.shear(first.axes)[np.abs(first.axes[0] - 0.7).argmin()] == pytest.approx(-1, abs=1e-5)


def test_fichera_s_rule_on_heston_s_sides():
    def sides(volatility):
        market = sl.Heston(rate=0.05, reversion_speed=1.0, level=0.04, volatility=volatility, correlation=-0.5)
        return planned(PUT, market, [(100.0, 0.04)]).today.sides

    assert [side.condition is not None for side in sides(0.2)] == [False, True, False, True]
    assert [sides(volatility)[2].attainable for volatility in (0.27, 0.29)] == [False, True]  # Feller's is 0.283


def test_how_coefficients_depend_on_time():
    def timing(curve):
        return planned(stock(volatility=lambda t, S: curve(t) * S), None, [100.0]).today.timing

    assert timing(lambda t: 0.2 + 0 * t).constant and timing(lambda t: 0.2 + 0.1 * t).continuous
    stepped = timing(lambda t: 0.2 if t < 0.4 else 0.3)
    assert not (stepped.constant or stepped.continuous)
    assert stepped.epoch(0.1) == stepped.epoch(0.39) != stepped.epoch(0.41) == stepped.epoch(0.9)


@given(st.integers(3, 200), st.floats(1e-3, 0.7))
def test_an_axis_has_its_cells_and_breaks_and_is_finest_at_its_feature(cells, width):
    axis = Axis(Stretch(0.0, 1.0), [100.0], (0.0, 1e4), [(100.0, width)])
    vertices = axis.with_cells(cells)
    assert len(vertices) == cells + 1 and (np.diff(vertices) > 0).all() and {0.0, 100.0, 1e4} <= set(vertices)
    assert 100.0 in vertices[np.diff(axis.stretch(vertices)).argmin() :][:2]


def test_a_wide_mesh_keeps_the_cells_within():
    hierarchy = Hierarchy(planned(PUT, MARKET, [100.0]))
    narrow, wide = (hierarchy.level(hierarchy.initial(1)._replace(wide=wide)).axes[0] for wide in (False, True))
    assert len(wide) > len(narrow) and wide[: len(narrow)].tolist() == narrow.tolist()


@given(st.lists(st.floats(0.01, 10), min_size=1, max_size=8), st.integers(8, 500))
def test_shares_add_up_and_none_is_empty(lengths, total):
    shares = apportion(total, np.array(lengths))
    assert shares.sum() == total and shares.min() >= 1


@given(st.lists(st.floats(0.01, 0.99), max_size=5), st.integers(6, 300), st.sampled_from(["graded", "uniform"]))
def test_a_time_grid_has_its_steps_and_restarts_on_every_date(dates, count, grading):
    dates = {round(date, 3) for date in dates}
    problem = stock(events=[sl.Event(date, lambda after, t, S: after(S) + 1) for date in dates], scan=False)
    steps = list(
        timegrid.steps(level.fixed(planned(problem, None, [100.0], cells=8, steps=count, grading=grading)).runs(0.0))
    )
    assert len(steps) == count and [step.late for step in steps] + [0.0] == [1.0] + [step.early for step in steps]
    assert {step.late for step in steps if step.restarts} == {1.0, *dates}
    assert all(step.late - step.early == pytest.approx(step.size) for step in steps)
    assert all(step.early <= step.time < step.late and step.theta == 1 for step in steps if step.restarts)


def test_a_graded_grid_has_few_sizes_and_follows_the_square():
    runs = level.fixed(planned(PUT, MARKET, [100.0], cells=8, steps=1027)).runs(0.0)
    assert len({run.size for run in runs}) <= 14
    assert list(timegrid.steps(runs))[255].early == pytest.approx(4 * (1 - 1 / 16))


@pytest.mark.parametrize("fall", [2.0, 4.0, 16.0])
def test_the_estimate_covers_errors_that_fall_steadily(fall):
    errors = fall ** -np.arange(3.0)
    found = estimate.from_changes(-np.diff(errors)[:, None], np.array([1 / fall]), np.zeros(1), 16)[0]
    assert errors[-1] <= found <= 2.2 * (errors[-2] - errors[-1])


def test_a_lucky_change_is_not_believed():
    assert estimate.from_changes(np.array([[1.0], [1e-9]]), np.zeros(1), np.zeros(1), largest_reduction=16)[0] >= 1 / 16


def test_richardson_s_correction_removes_its_order():
    coarse, fine = 1 + 0.5**2, 1 + 0.25**2
    assert fine + estimate.richardson(2) * (fine - coarse) == pytest.approx(1.0)
    assert estimate.richardson(math.inf) == 0
