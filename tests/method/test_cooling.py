import pytest
from hypothesis import given
from hypothesis import strategies as st

from upl_dist._method.cooling import COOLED, LEAST, AdaptiveCooling, Cooling


def epochs_until_cooled(scores):
    cooling, done = AdaptiveCooling(0.32, 100), 0
    while cooling.after(done) < COOLED:
        done += 1
        cooling.follow([scores(n) for n in range(done)])
    return done


def test_a_log_that_keeps_gaining_trains_for_longer():
    assert epochs_until_cooled(lambda n: 0.1) == 9
    assert epochs_until_cooled(lambda n: 0.1 * 1.05 ** min(n, 6)) == 13
    assert epochs_until_cooled(lambda n: 0.1 * 1.05**n) == 21


def test_a_fixed_pace_ignores_the_scores():
    cooling = Cooling(0.32)
    cooling.follow([0.1, 0.2, 0.4])
    assert cooling.after(2.5) == pytest.approx(0.8)


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=12))
def test_the_past_stays_as_it_was_and_the_last_allowed_epoch_is_cool(scores):
    cooling, seen = AdaptiveCooling(0.1, len(scores)), []
    for done in range(len(scores)):
        cooling.follow(scores[:done])
        seen.append(cooling.after(done + 1))
    again = cooling.again()
    again.follow([])
    assert [again.after(n + 1) for n in range(len(scores))] == pytest.approx(seen)
    assert seen[-1] >= LEAST - 1e-9
