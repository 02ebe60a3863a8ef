import pytest
from hypothesis import given
from hypothesis import strategies as st

from upl_dist._store.summaries import Epoch
from upl_dist._training.loop.schedule import LEAST_DECAY, Schedule


def finish_epoch(schedule, score, loss=1.0):
    """Returns whether it is kept."""
    is_kept = schedule.is_worth_keeping(score)
    counts = {"pairs": 1, "pairs_per_second": 1, "rounds": 1, "bytes_per_round": 0}
    number = len(schedule.history) + 1
    schedule.history.append(Epoch(epoch=number, loss=loss, validation=score, **counts))
    return is_kept


def follow(schedule, score, loss=lambda done: 1.0):
    """Returns the epoch that is kept, and how many there were."""
    kept = 0
    while not schedule.is_finished:
        done = len(schedule.history)
        kept = done + 1 if finish_epoch(schedule, score(done), loss(done)) else kept
    return kept, len(schedule.history)


def adaptive():
    return Schedule(100, patience=3, pace=0.32, adapts=True)


def test_a_log_that_keeps_gaining_trains_for_longer():
    assert follow(adaptive(), lambda n: 0.1) == (9, 9)
    assert follow(adaptive(), lambda n: 0.1 * 1.05 ** min(n, 6)) == (13, 13)
    assert follow(adaptive(), lambda n: 0.1 * 1.05**n) == (21, 21)


def test_a_fixed_pace_ignores_the_scores():
    schedule = Schedule(30, patience=3, pace=0.32)
    assert follow(schedule, lambda n: 0.1 * 2**n) == (7, 7)
    assert schedule.compute_exponent(2.5) == pytest.approx(0.8)


def test_a_decay_goes_on_through_noise_and_stops_at_a_loss():
    assert follow(adaptive(), lambda n: 0.1 * (0.997 if n else 1)) == (9, 9)
    assert follow(adaptive(), lambda n: 0.1 * (0.99 if n else 1)) == (1, 4)


@pytest.mark.parametrize("start", [0.1, -6.0])
def test_without_a_decay_an_epoch_must_gain(start):
    assert follow(Schedule(30, 2), lambda n: start + abs(start) * 0.0001 * n) == (3, 3)
    assert follow(Schedule(30, 2), lambda n: start + abs(start) * 0.002 * min(n, 9)) == (10, 12)
    assert follow(Schedule(30, 0), lambda n: start) == (1, 30)


def test_it_does_not_stop_while_the_loss_falls_faster_and_faster():
    assert follow(Schedule(30, 2), lambda n: 0.1, lambda n: 100 - min(n, 6) ** 2) == (1, 8)


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=12))
def test_the_past_stays_as_it_was_and_the_last_allowed_epoch_is_cool(scores):
    schedule, seen = Schedule(len(scores), pace=0.1, adapts=True), []
    for done, score in enumerate(scores):
        seen.append(schedule.compute_exponent(done + 1))
        finish_epoch(schedule, score)
    assert [schedule.compute_exponent(n + 1) for n in range(len(scores))] == pytest.approx(seen)
    assert seen[-1] >= LEAST_DECAY - 1e-9
