"""The decisions of docs/auto.md, each alone, on just the state that it reads."""

import math
import re
from pathlib import Path
from types import SimpleNamespace as Some

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pcac._core.planning.qp import FAILED, OPTIMAL
from pcac._jit.kernels import Kernel
from pcac.auto import demand, events, modes
from pcac.auto.design import feedback, governor, ramp, trust, weighting
from pcac.auto.excitation import probe
from pcac.auto.identify import conditions, innovation, regression, selection
from pcac.auto.identify.conditions import BLOCKED, RESPONSE, UNEXPLAINED
from pcac.auto.identify.learner import judge_row
from pcac.auto.monitor import oscillation, progress, recheck, shadow, upset, validation
from pcac.auto.scheduling import schedule
from pcac.supervision import authority, iae

ROOT = Path(__file__).parents[2]
KERNELS = [f for layer in ("auto", "supervision") for f in ROOT.glob(f"pcac/{layer}/**/[a-z]*.py")]


@pytest.fixture(autouse=True)
def in_plain_python(monkeypatch):
    monkeypatch.setattr(Kernel, "__call__", lambda self, *args: self.function(*args))


def response(gain=1.0, relative_error=0.02, time=5):
    """Return that of a lag, with one input and one output."""
    value = gain * (1 - 0.8 ** np.arange(1, 41)).reshape(1, 1, -1)
    sizes = {
        "effect": np.ones((1, 1)),
        "error": np.full((1, 1), relative_error**2),
        "reach": [abs(gain)],
    }
    times = {"rise": [time], "time": time, "known": int(time > 0)}
    return Some(
        value=value,
        deviation=relative_error * abs(value),
        relative_error=relative_error,
        **sizes,
        **times,
    )


def model(rows=100, answered=0, **given):
    fit = Some(rows=rows, answered=answered, variance=[1e-4])
    return Some(response=response(**given), fit=fit, level=0, span=40)


def learner(alarm=0, relearned=0, drift=0.0, **given):
    return Some(
        models=[model(**given)],
        in_use=0,
        order=40,
        span=40,
        relearned=relearned,
        suspect=False,
        innovation=Some(rows=alarm, level=1.0),
        drift=Some(largest=drift**2),
    )


def estimator(schedule=None, **given):
    return Some(learner=learner(**given), schedule=schedule)


def told(**given):
    return conditions.Conditions(asked=np.zeros(1), goal=np.zeros(1), **given)


def test_the_page_names_files_that_exist():
    named = re.findall(r"`([\w/]+/\w+\.py)`", (ROOT / "docs" / "auto.md").read_text("utf-8"))
    assert len(named) > 20
    assert [name for name in named if not (ROOT / "pcac" / name).exists()] == []


@pytest.mark.parametrize(
    ("applied", "manual", "expected"), [(0.3, True, True), (0.3, False, False), (1, False, True)]
)
def test_agreeing_at_a_limit_is_no_hand_over(applied, manual, expected):
    limits = Some(u_min=[0], u_max=[1], step=[0])
    actuator = Some(u=[applied], applied=[applied], resolution=[0], moved=False, manual=manual)
    actuator.limits, state = limits, shadow.Shadow(active=True)
    shadow.follow_shadow(state, actuator)
    assert state.active == expected


@pytest.mark.parametrize(
    ("given", "sign", "expected"),
    [
        ({}, 1, validation.READY),
        ({"rows": 5}, 1, validation.UNTESTED),
        ({}, -1, validation.CONTRADICTED),
        ({}, 0, validation.CONTRADICTED),
        ({"time": 0}, 1, validation.SILENT),
        ({"relative_error": 0.16}, math.nan, validation.UNSURE),
        ({"rows": 79}, 1, validation.TOO_BRIEF),
        ({"drift": 0.31}, 1, validation.OUTDATED),
    ],
)
def test_readiness_names_what_is_missing(given, sign, expected):
    found = validation.Validation(signs=np.full((1, 1), float(sign)))
    validation.judge_readiness(
        found, estimator(**given), Some(importance=[1]), [1.0], shadow.Shadow()
    )
    assert found.state == expected


@pytest.mark.parametrize(("error", "effect", "alarmed"), [(1, 0, 0), (3, 0, 1), (3, 10, 0)])
def test_an_alarm_needs_errors_beyond_the_noise_and_the_inputs_share(
    error, effect, alarmed, monkeypatch
):
    monkeypatch.setattr(innovation, "input_effect", lambda *_: effect)
    found, source = innovation.Innovation(usual=np.ones(1)), Some(recent=None)
    source.fit, source.response = Some(count=[2], variance=[1.0]), Some(rise=[1], known=1)
    for _ in range(10):
        innovation.note_errors(found, source, Some(errors=[error], window=None))
    assert (found.rows > 0) == alarmed


@pytest.mark.parametrize(("level", "wider"), [(0.5, 1), (2, 1), (8, 2), (40, 3)])
def test_errors_beyond_the_usual_ones_widen_the_draws_up_to_threefold(level, wider):
    fit = Some(rows=1e9, count=[2], variance=[0.25], answered=0)
    regression.inflate(fit, level)
    assert regression._spread(fit, None, 0) == pytest.approx(0.5 * wider)


def test_an_upset_stands_until_the_outputs_have_been_back():
    state, seen = upset.Upset(), []
    course = [(True, True, 0), (False, True, 0), (False, True, 3), *[(False, False, 0)] * 3]
    for alarmed, off, pinned in course:
        found = upset.follow_upset(state, True, False, alarmed, off, pinned, 2)
        seen.append(state.kind)
    assert found == events.BLOCK_ENDED
    assert seen == [UNEXPLAINED] * 2 + [BLOCKED] * 3 + [RESPONSE]


@pytest.mark.parametrize(
    ("new", "cusum", "wins"),
    [
        ({"gain": 2}, 12, True),
        ({"gain": -1}, 12, True),
        ({"gain": 2}, 11, False),
        ({"gain": 2, "relative_error": 0.3}, 99, False),
        ({"gain": 2, "rows": 40}, 99, False),
        ({"gain": 0.3}, 99, False),  # as a blocked input would look
    ],
)
def test_a_new_plant_needs_a_lead_and_a_sure_model(new, cusum, wins):
    loop = told(validated=True, upset=UNEXPLAINED)
    assert selection.predicts_better(model(**new), model(), loop, False, cusum) == wins


@pytest.mark.parametrize(
    ("old", "new", "validated", "wins"),
    [
        ({"relative_error": 0.5}, {"relative_error": 0.3}, False, True),
        ({"relative_error": 0.5}, {"relative_error": 0.3}, True, False),
        ({"relative_error": 0.5, "answered": 100}, {"relative_error": 0.3}, False, True),
        (
            {"relative_error": 0.5, "answered": 100, "fallback": True},
            {"relative_error": 0.3},
            False,
            False,
        ),
        ({"relative_error": 0.5}, {"relative_error": 0.4}, False, False),
        ({"relative_error": 0.1}, {"relative_error": 0.01}, False, False),
        ({"relative_error": 0.1, "time": 41}, {"relative_error": 0.2}, True, True),
        ({"relative_error": 2.0, "time": 41}, {"relative_error": 1.0}, False, False),
        ({"relative_error": 0.5}, {"relative_error": 0.1, "time": 3}, False, False),
    ],
)
def test_a_longer_stride_must_be_needed_or_clearly_surer(old, new, validated, wins, monkeypatch):
    monkeypatch.setattr(selection, "_averages_away", lambda *_: False)
    monkeypatch.setattr(selection, "selection_bias", lambda _: 1.0)
    slower = model(**new)
    slower.level = 1
    loop = told(validated=validated, known_excitation="fallback" in old)
    old = {key: value for key, value in old.items() if key != "fallback"}
    assert selection.suits_better(slower, model(**old), 40, loop) == wins


def test_an_input_at_its_limit_is_checked_ever_more_rarely():
    state, checks = recheck.Recheck(error=np.zeros(1)), []
    for state.pinned in range(1000):
        checks += [state.pinned] * recheck.is_due(state, 0, 10, True)
    assert checks == [11, 89, 713]


@pytest.mark.parametrize(("in_doubt", "expected"), [(True, [11, 89]), (False, [])])
def test_a_lasting_error_is_checked_if_the_model_is_in_doubt(in_doubt, expected):
    state = recheck.Recheck(error=np.zeros(1))
    assert [k for k in range(100) if recheck.is_due(state, k, 10, in_doubt)] == expected


@pytest.mark.parametrize(
    ("growth", "fed", "found"), [(1.02, 1, True), (1, 1, False), (1.02, -1, False)]
)
def test_swings_are_an_oscillation_if_they_grow_and_are_fed(growth, fed, found):
    swings, errors = oscillation.Swings(), 10 * growth ** np.arange(70) * np.sin(np.arange(70) / 3)
    assert any(oscillation.note_swing(swings, e, fed * e, 1.0) for e in errors) == found


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, authority.TAKEN),
        ({"lost": True}, authority.SENSOR),
        ({"wrong": True}, authority.WRONG_MODEL),
        ({"solved": False}, authority.SOLVER),
        ({"goal": 1.1}, authority.TAKEN),
        ({"goal": 1.2}, authority.UNCHARTED),
        ({"cusum": 10}, authority.TAKEN),
        ({"cusum": 14}, authority.CURVES),
        ({"cusum": 40, "active": True}, authority.CURVES),
        ({"cusum": 40, "active": True, "validated": True}, authority.TAKEN),
        ({"delay": 12}, authority.WORSE),
        ({"y": 1.1, "upset": upset.Upset(off=True)}, authority.TAKEN),
        ({"y": 1.2, "upset": upset.Upset(off=True)}, authority.WRONG_MODEL),
        ({"y": 1.2, "upset": upset.Upset(off=True, kind=UNEXPLAINED)}, authority.TAKEN),
    ],
)
def test_each_objection_to_being_in_charge(change, expected):
    usual = {"lost": False, "wrong": False, "solved": True, "goal": 1, "delay": 10}
    usual |= {"y": 0.5, "upset": upset.Upset()}
    now = Some(**usual | {"cusum": 0, "active": False, "validated": False} | change)
    record = iae.Iae(goal=np.zeros(1), delays=np.r_[10.0, now.delay], responses=np.r_[3.0, 3])
    state = Some(seen=np.c_[[0.0, 1]], iae=record, wrong=now.wrong, reason=authority.TAKEN)
    auto = Some(validation=Some(state=validation.READY), modes=Some(mode=modes.TRACKING))
    auto.demand, auto.upset = Some(goal=[now.goal], least_scale=[0.1], importance=[1]), now.upset
    auto.estimator, auto.plain = estimator(now), Some(stream=Some(y=[now.y]))
    auto.plain.sensors = Some(each=[Some(lost=now.lost, frozen=False, readings=9)])
    auto.plain.planner = Some(status=OPTIMAL if now.solved else FAILED)
    assert authority.objection(state, auto) == expected


@pytest.mark.parametrize(("has_fallback", "expected"), [(False, [1, 1]), (True, [0, 1])])
def test_beside_a_fallback_one_command_cannot_put_a_schedule_into_use(has_fallback, expected):
    state, used = Some(cusum=0.0, earned=0.0, active=False), []
    for _ in range(2):
        for state.commanded in [True] * 50 + [False]:
            schedule.add_to_cusum(state, 3.0, has_fallback)
        used.append(state.active)
    assert used == expected


@pytest.mark.parametrize(("relative_error", "target"), [(0, 3), (0.1, 3), (0.6, 2)])
def test_a_response_three_deviations_larger_overshoots_by_at_most_40_percent(
    relative_error, target
):
    targets = np.full((2, 1), 3.0)
    governor.govern(
        Some(farthest=[1]), response(relative_error=relative_error), [1.0], [0.0], targets
    )
    assert_allclose(targets, target)


def test_an_output_is_sent_at_most_four_times_as_far_as_it_has_been():
    targets = np.array([[1.5], [9.0], [-9.0]])
    governor.govern(Some(farthest=[0.25]), response(relative_error=0), [1.0], [0.0], targets)
    assert_allclose(targets.ravel(), [1.5, 2, 0])


def test_an_input_may_go_further_once_it_has_been_out_for_a_whole_response():
    state = trust.Trust(tested=np.full(1, 0.1), sighted=np.zeros(1), squares=np.zeros(1))
    asked, rooms = Some(arrived=False, span=[0.1], motion=[0.0]), []
    for _ in range(5):
        trust.note_input(state, asked, model(time=5), [0.25], [0.0])
        rooms.append(trust.room(state, asked, 0.1, 0, 0.25, False))
    assert_allclose(rooms, [0.25] * 4 + [0.625])


@pytest.mark.parametrize(
    ("points", "slope"),
    [(0.5 * np.arange(9), 0.5), ([0] * 6 + [1] * 3, 0), ([0, 1, 3, 4, 7, 8, 12, 13, 18], 0)],
)
def test_only_even_changes_are_a_ramp(points, slope):
    state = ramp.Ramp(values=np.zeros((ramp.SPANS, ramp.CHANGES + 1)), steady=np.zeros(ramp.SPANS))
    for r in points:
        ramp.note_set_point(state, np.array([r], float), 2)
    assert state.slope == slope


@pytest.mark.parametrize(
    ("was", "samples", "given", "expected"),
    [
        (modes.PROBING, 9, {"time": 0}, modes.PROBING),
        (modes.PROBING, 9, {}, modes.LEARNING),
        (modes.LEARNING, 9, {}, modes.LEARNING),
        (modes.LEARNING, 31, {}, modes.TRACKING),
        (modes.LEARNING, 31, {"relative_error": 0.06}, modes.LEARNING),
        (modes.LEARNING, 301, {"relative_error": 0.06}, modes.TRACKING),
        (modes.LEARNING, 31, {"alarm": 1}, modes.LEARNING),
        (modes.TRACKING, 9, {"alarm": 99}, modes.TRACKING),
        (modes.TRACKING, 9, {"relearned": 1}, modes.LEARNING),
        (modes.TRACKING, 9, {"time": 0}, modes.PROBING),
    ],
)
def test_what_leads_from_one_phase_to_another(was, samples, given, expected):
    state, asked = modes.Modes(mode=was, samples=samples), Some(goal=[0], scale=[1], tolerance=[0])
    found = progress.follow_progress(
        progress.Progress(), learner(**given), asked, [0], [1.0], samples, False
    )
    modes.switch(state, found)
    assert state.mode == expected


def test_the_switch_follows_the_first_event_that_the_table_has_an_entry_for():
    assert list(modes.TABLE) == [1 << k for k in range(len(modes.TABLE))]
    for was in range(4):
        for found in np.random.default_rng(was).integers(0, 1 << 13, (300, 3)):
            state, found = modes.Modes(mode=was), int(np.bitwise_and.reduce(found))
            modes.switch(state, found)
            entries = [row[was] for event, row in modes.TABLE.items() if event & found]
            assert state.mode == next((mode for mode in entries if mode < 4), was)


@pytest.mark.parametrize(
    ("loop", "alarmed", "shown", "expected"),
    [
        ({}, True, True, RESPONSE),
        ({}, False, False, conditions.AT_REST),
        ({"validated": True}, True, True, UNEXPLAINED),
        ({"validated": True}, False, True, RESPONSE),
        ({"validated": True, "upset": UNEXPLAINED}, False, False, UNEXPLAINED),
        ({"validated": True, "upset": BLOCKED}, False, True, BLOCKED),
    ],
)
def test_each_row_gets_one_verdict(loop, alarmed, shown, expected):
    assert judge_row(told(**loop), alarmed, shown) == expected


def test_a_cycle_of_the_probe_leaves_no_drift(monkeypatch):
    monkeypatch.setattr(probe, "uniform", lambda _: 0.3)
    state = Some(time=0, sign=[0], ends=[0], part=[0], length=[0], began=[0])
    out, signs = Some(noise=[0], generator=None), []
    for _ in range(40):
        probe.advance_probe(state, response(time=20), 1, 0, False, out)
        signs.append(out.noise[0])
    assert state.length == [10] and signs == [-1] * 10 + [1] * 20 + [-1] * 10


@pytest.mark.parametrize(
    ("span", "gain", "noise", "scale"), [(2, 10, 0.01, 2), (9, 10, 0.01, 5), (2, 10, 0.1, 3)]
)
def test_a_scale_is_what_is_asked_within_the_inputs_reach_and_above_the_noise(
    span, gain, noise, scale
):
    state = Some(span=[span], motion=[0], tolerance=[0], scale=[0], least_scale=[0], asked=[0])
    demand.rescale(state, model(gain=gain), [noise**2])
    assert_allclose(state.scale, scale)


def test_the_weights_are_those_of_the_page(monkeypatch):
    monkeypatch.setattr(weighting, "_find_overlaps", lambda *_: None)
    state = Some(gain=3, pull=0, half=[2], Q=[0], R=[0], R_u=[0], overlap=np.zeros((1, 1)))
    asked = Some(scale=[0.5], least_scale=[0], holding=False, tolerant=False, tolerance=[0])
    weighting.choose_weights(
        state, asked, response(relative_error=0.1), 4, Some(step=[0], idle=[0]), [1], False
    )
    assert_allclose([*state.Q, *state.R], [3 / 0.5**2, 4 * (1 + 5 * 12 * 0.1**2) / 2**2])


@pytest.mark.parametrize(("answered", "price"), [(20, 1), (30, 25)])
def test_moves_are_dearer_on_a_model_from_another_loop(answered, price):
    source, state = learner(), Some(back_offs=0, scheduled=False, margin=Some(price=1))
    source.models[0].fit.answered = answered
    assert feedback.move_price(state, source.models[0].fit, False, True) == price


@pytest.mark.parametrize(("scheduled", "holding", "price"), [(0, 0, 25), (0, 1, 1), (1, 0, 1)])
def test_under_a_fallback_only_untried_large_moves_are_dearer(scheduled, holding, price):
    source, state = learner(), Some(back_offs=0, scheduled=scheduled, margin=Some(price=1))
    source.models[0].fit.answered = 100
    assert feedback.move_price(state, source.models[0].fit, True, holding) == price


def test_a_spike_while_probing_does_not_set_the_scale_for_good():
    state = Some(motion=[100.0], farthest=[100.0])
    for _ in range(400):
        demand.settle(state)
    assert state.motion == [5]
