"""A sample of the users' own problems, from the seed to which the library was not tuned."""

import pytest

from benchmarks.accuracy import own_models
from benchmarks.accuracy.own_cases import cases
from benchmarks.accuracy.trials import complaint


@pytest.mark.parametrize("case", cases(own_models.REPORTING_SEED, 50), ids=lambda case: case.name)
def test_an_own_model_meets_its_tolerance(case):
    trial = own_models.trial(case)
    assert not (trial.missed or trial.given_up), complaint(trial) + own_models.describe(case)
