"""A sample of the users' own problems, from the seed to which the library was not tuned."""

import pytest

from benchmarks.accuracy import own_models
from benchmarks.accuracy.own_cases import cases
from benchmarks.accuracy.trials import complaint

CASES = cases(own_models.DEFAULT_SEED, 114)
NARROW_FOR_A_WEEK = CASES[113]  # a cash flow that a daily look at the states passes over


@pytest.mark.parametrize("case", [*CASES[:50], NARROW_FOR_A_WEEK], ids=lambda case: case.name)
def test_an_own_model_meets_its_tolerance(case):
    trial = own_models.trial(case)
    assert not (trial.missed or trial.given_up), complaint(trial) + own_models.describe(case)
