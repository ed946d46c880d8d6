"""A slice of the study of cases that combine features."""

import numpy as np
import pytest

from benchmarks.accuracy.combined.study import KINDS, Entry, Truths
from tests.launch import ROOT, python


@pytest.mark.parametrize("kind", KINDS)
def test_the_first_case_of_each_kind(kind):
    entry = Entry.drawn(1, kind, 0)
    right, doubt = entry.truth()
    assert doubt.max() < entry.allowed / 10
    found = [point.value for point in entry.points(time_limit=120)]
    assert found == pytest.approx(right, abs=entry.allowed)


def test_a_miss_and_a_crash_are_told_apart(monkeypatch):
    entry = Entry.drawn(1, "barrier", 0)
    right, doubt = entry.truth()
    assert entry.trial(right + 2 * entry.allowed, doubt, 120)[0].missed
    monkeypatch.setattr(Entry, "points", lambda self, time_limit: 1 / 0)
    crashed, _ = entry.trial(right, doubt, 120)
    assert crashed.refused and not crashed.missed and "ZeroDivisionError" in crashed.failure


def test_the_command_repeats_one_case_and_keeps_its_truth(tmp_path, monkeypatch):
    file, entry = tmp_path / "truths.jsonl", Entry.drawn(1, "barrier", 3)
    done = python("-m", "benchmarks.accuracy.combined", *entry.name.split(), "--truths", file, cwd=ROOT)
    assert done.returncode == 0 and "| all | 1 | 0 |" in done.stdout and entry.story in done.stderr
    right = entry.truth()
    monkeypatch.delattr(Entry, "truth")
    assert np.array_equal(Truths(file).of(entry), right)


def test_no_direction_is_frozen_beside_an_oblique_kink_of_the_obstacle():
    """Two meshes along the first state agree by chance here, although each errs by more than the tolerance."""
    entry = Entry.drawn(9, "correlated-exchange", 5)
    found = [point.value for point in entry.points(time_limit=120)]
    assert found == pytest.approx(entry.truth()[0], abs=entry.allowed)
