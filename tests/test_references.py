"""Cases with independently computed or published values. Each names its source and its own doubt."""

import json
from pathlib import Path

import pytest

import stockloan_fem as sl
from benchmarks.accuracy import study
from stockloan_fem.io.cases.case import build_case

REFERENCES = json.loads(Path(__file__).with_name("references.json").read_text())


@pytest.mark.parametrize("reference", REFERENCES, ids=lambda reference: reference["name"])
def test_reference(reference):
    case = build_case(reference["case"])
    points = sl.price(case.contract, case.market, at=case.report.at, time=case.report.time, **case.numerics).points
    tolerance, expect = case.numerics["tolerance"], reference["expect"]
    for point, value in zip(points, expect["value"], strict=True):
        assert point.error_estimate <= tolerance
        assert (
            abs(point.value - value) <= min(tolerance, 3 * point.error_estimate + tolerance / 20) + reference["doubt"]
        )
    if "delta" in expect:
        assert [point.delta for point in points] == pytest.approx(expect["delta"], abs=1e-4)
        assert [point.gamma for point in points] == pytest.approx(expect["gamma"], rel=5e-3)


def test_a_slice_of_the_accuracy_study():
    trials = [study.trial(case, tolerance) for case in study.read()[::7] for tolerance in (1e-3, 1e-5)]
    assert not [trial.name for trial in trials if trial.missed or trial.given_up]
    assert sum(trial.covered for trial in trials) >= 0.95 * len(trials)
