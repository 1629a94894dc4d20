from math import inf

from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.scheduling.agenda import Agenda

STEPS = st.tuples(st.sampled_from(["put", "put", "discard", "take"]), st.integers(0, 5), st.integers(0, 20))


@given(st.lists(STEPS))
def test_it_agrees_with_a_dictionary(steps):
    agenda, moments = Agenda(), {}
    for action, thing, moment in steps:
        if action == "take":
            due = sorted((other for other in moments if moments[other] <= moment), key=moments.get)
            assert agenda.take(moment) == due
            moments = {other: at for other, at in moments.items() if other not in due}
        elif action == "put":
            agenda.put(thing, moment)
            moments.pop(thing, None)
            moments[thing] = moment
        else:
            agenda.discard(thing)
            moments.pop(thing, None)
        assert (len(agenda), agenda.next_at) == (len(moments), min(moments.values(), default=inf))


def test_withdrawn_moments_do_not_pile_up():
    agenda = Agenda()
    agenda.put("soon", 1)
    for moment in range(10_000):
        agenda.put("never", 1e9 + moment)
    assert len(agenda._heap) < 100 and agenda.take(inf) == ["soon", "never"]
