import pytest
from hypothesis import given
from hypothesis import strategies as st

from upl_dist._training.loop.learning_rate import (
    FULLY_DECAYED,
    LEAST_DECAY,
    AdaptiveDecay,
    LearningRateDecay,
)


def epochs_until_cooled(scores):
    decay, done = AdaptiveDecay(0.32, 100), 0
    while decay.compute_exponent(done) < FULLY_DECAYED:
        done += 1
        decay.follow([scores(n) for n in range(done)])
    return done


def test_a_log_that_keeps_gaining_trains_for_longer():
    assert epochs_until_cooled(lambda n: 0.1) == 9
    assert epochs_until_cooled(lambda n: 0.1 * 1.05 ** min(n, 6)) == 13
    assert epochs_until_cooled(lambda n: 0.1 * 1.05**n) == 21


def test_a_fixed_pace_ignores_the_scores():
    decay = LearningRateDecay(0.32)
    decay.follow([0.1, 0.2, 0.4])
    assert decay.compute_exponent(2.5) == pytest.approx(0.8)


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=12))
def test_the_past_stays_as_it_was_and_the_last_allowed_epoch_is_cool(scores):
    decay, seen = AdaptiveDecay(0.1, len(scores)), []
    for done in range(len(scores)):
        decay.follow(scores[:done])
        seen.append(decay.compute_exponent(done + 1))
    again = decay.freeze()
    again.follow([])
    assert [again.compute_exponent(n + 1) for n in range(len(scores))] == pytest.approx(seen)
    assert seen[-1] >= LEAST_DECAY - 1e-9
