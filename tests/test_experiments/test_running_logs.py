"""Logs of running plants: their quality codes, clocks and damage, and honest warnings."""

import struct
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import experiments
import pcac
from experiments import cli
from experiments.bench import logs
from experiments.logs import fit
from experiments.logs.reading import read_log
from tests.test_experiments.test_log_exports import ROWS, U, Y, check, write
from tests.test_experiments.test_log_models import identify, lags, warned


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        *[(192, 0), (216, 24), (192, 64), (128, 0), (0x400C0, 0x40018), (0x400C0, 0x2000C0)],
        *[(0, 0x80310000), (0, -2144272384), (0, 0x40000000), ("0x00000000", "0x80000000")],
        *[("Good", "Uncertain"), ("OK", "Comm Fail"), ("", "Bad"), ("Good", "")],
    ],
)
def test_a_bad_quality_code_is_a_gap(good, bad):
    rows = [(k, u, *((0, bad) if 50 <= k < 53 else (y, good))) for k, u, y in ROWS]
    tagged = (f"{k},valve,{u},{good}\n{k},level,{y},{code}" for k, u, y, code in rows)
    write("long.csv", "time,tag,value,OPC Quality", *tagged)
    write("wide.csv", "time,valve,level,level_quality", *(",".join(map(str, row)) for row in rows))
    for file in ("long.csv", "wide.csv"):
        log = read_log(file, "valve", "level")
        assert np.flatnonzero(np.isnan(log.y)).tolist() == [50, 51, 52] and not log.warnings
        assert "3 values are not of good quality" in log.notes[0]


def test_nothing_is_held_or_joined_across_a_bad_value_when_resampling():
    rows = [(k, u, 192 * (not 20 <= k < 60), y, 192 * (k != 90)) for k, u, y in ROWS]
    tagged = (f"{k - 0.5},valve,{u},{a}\n{k},level,{y},{b}" for k, u, a, y, b in rows)
    long = read_log(write("long.csv", "time,tag,value,quality", *tagged), "valve", "level")
    names, lines = "time,valve,valve quality,level,level quality", (str(row)[1:-1] for row in rows)
    wide = read_log(write("wide.csv", names, *lines), "valve", "level", dt=1)
    for log, first in ((long, 19), (wide, 20)):
        assert np.flatnonzero(np.isnan(log.u)).tolist() == list(range(first, 60))
        assert np.flatnonzero(np.isnan(log.y)).tolist() == [90]


def test_codes_of_no_standard_are_refused_and_a_product_s_quality_is_a_signal():
    tagged = (f"{k},valve,{u},1\n{k},level,{y},{1 + (k == 9)}" for k, u, y in ROWS)
    with pytest.raises(ValueError, match="has 1, 2, and no quality known to be good"):
        read_log(write("log.csv", "time,tag,value,quality", *tagged), "valve", "level")
    check(
        write("plain.csv", "t,u,quality", *(f"{k},{u},{y}" for k, u, y in ROWS)), "u", "quality", 1
    )


@pytest.mark.parametrize("start", [pd.Timestamp("2026-01-01 10:00"), pd.Timedelta(0)])
def test_timetables_are_paired_by_their_times(start):
    matio = pytest.importorskip("matio")
    times = (start + pd.to_timedelta(2 * np.arange(200), "s")).rename("Time")
    early, late = pd.DataFrame({"u": U}, times), pd.DataFrame({"y": Y[15:]}, times[15:])
    matio.save_to_mat("log.mat", {"A": early, "B": late}, version="v7")
    log = read_log("log.mat", "A.u", "B.y")
    assert log.dt == 2
    assert_allclose(np.c_[log.u, log.y], np.c_[U, Y][15:])


@pytest.mark.parametrize("name", ["t", "Zeit", "Elapsed"])
def test_a_time_channel_beats_labview_s_default_increment_and_has_its_unit(name):
    from nptdms import ChannelObject, TdmsWriter

    channels = {"u": U, "y": Y, name: 250.0 * np.arange(200)}
    with TdmsWriter("rig.tdms") as file:
        file.write_segment(
            [
                ChannelObject("Rig", k, v, {"wf_increment": 1.0, "unit_string": "ms" * (k == name)})
                for k, v in channels.items()
            ]
        )
    assert check("rig.tdms", "u", "y", 250).unit == 1e-3


def test_the_time_of_tags_has_its_unit():
    days = (f"{46000 + k / 1440},valve,{u}\n{46000 + k / 1440},level,{y}" for k, u, y in ROWS)
    check(write("days.csv", "time,tag,value", *days), "valve", "level", 60)
    tagged = (f"{50 * k},valve,{u}\n{50 * k},level,{y}" for k, u, y in ROWS)
    assert (
        check(write("log.csv", "time (ms),tag,value", *tagged), "valve", "level", 50).unit == 1e-3
    )


@pytest.mark.parametrize("separator", [",", "  "])
def test_a_few_cut_rows_are_gaps_and_many_are_refused(separator):
    def lines(every):
        return (f"{k},{u}" if k % every == 30 else f"{k},{u},{y},7" for k, u, y in ROWS)

    log = read_log(write("few.csv", *(line.replace(",", separator) for line in lines(70))), 2, 3)
    assert np.flatnonzero(log.history < 0).tolist() == [30, 100, 170] and log.dt == 1
    assert "line 31, 101, 171" in log.notes[0]
    many = (f"{k},{u}" if k % 8 == 5 else f"{k},{u},{y},7" for k, u, y in ROWS)
    with pytest.raises(ValueError, match="25 rows with fewer than 4 cells, on lines 6, 14"):
        read_log(write("many.csv", *many), 2, 3)


def test_keys_in_named_groups_among_other_lines():
    stats = [f"Stats {k / 2}: up=1 bed: pwm=0.3 temp=60 tool: pwm={u} temp={y}" for k, u, y in ROWS]
    write("host.log", *["max_temp = 250"] * 900, *stats[:9], "hello", *stats[9:])
    check("host.log", "tool.pwm", "tool.temp", 0.5)
    with pytest.raises(ValueError, match="bed.pwm, tool.pwm"):
        read_log("host.log", "pwm", "temp")


def test_a_flight_log_with_two_rates():
    pytest.importorskip("pyulog")

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    topics = {b"command": (U.repeat(2), 2000), b"rates": (Y, 4000)}
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    parts += [message("F", name + b":uint64_t timestamp;double[2] xy;") for name in topics]
    for number, (name, (values, step)) in enumerate(topics.items()):
        parts.append(message("A", struct.pack("<BH", 0, number) + name))
        for k, value in enumerate(values):
            parts.append(message("D", struct.pack("<HQdd", number, 10**7 + step * k, 0, value)))
    Path("flight.ulg").write_bytes(b"".join(parts))
    check("flight.ulg", "command.xy[1]", "rates.xy[1]", 0.004)
    with pytest.raises(ValueError, match="bad.ulg cannot be read"):
        read_log(write("bad.ulg", "this is not a flight log at all"), "a", "b")


def test_names_that_no_font_has_give_one_note():
    name = "\U0010fffc\U0010fffd"  # for private use
    write("log.csv", f"u{name},y{name}", *(f"{u},{y}" for _, u, y in ROWS))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        experiments.identify("log.csv", 1, 2, 1).plot("fit.png")
    assert [str(one.message)[:21] for one in said] == ["no installed font has"]


@settings(max_examples=40)
@given(st.integers(0, 9999), st.floats(0, 1), st.floats(0, 1), st.integers(0, 12), st.booleans())
@pytest.mark.slow
def test_wherever_the_moves_and_the_gaps_lie_the_error_is_ours(seed, start, end, gaps, feedback):
    random = np.random.default_rng(seed)
    count = int(random.integers(40, 500))
    r = random.normal(size=count // 9 + 1).repeat(9)[:count]
    r[: int(min(start, end) * count)], r[int(max(start, end) * count) + 1 :] = 0, 0
    u, y = r.copy(), 0.02 * random.normal(size=count)
    for k in range(1, count):
        y[k] += 0.6 * y[k - 1] + 0.4 * u[k - 1]
        u[k] -= 0.5 * feedback * y[k]
    for first in random.integers(0, count, gaps):
        (u, y)[first % 2][first : first + random.integers(1, count // 6)] = np.nan
    try:
        found = identify(u, y, nonlinear=seed % 8 == 0)
    except ValueError as error:
        frame = error.__traceback__
        while frame.tb_next:
            frame = frame.tb_next
        assert frame.tb_frame.f_globals["__name__"].startswith("experiments") and "; " in str(error)
    else:
        assert "fitted to" in repr(found)


def test_a_correct_model_of_a_log_that_ends_at_rest_is_not_called_poor():
    random = np.random.default_rng(0)
    u = np.r_[random.uniform(-1, 1, 20).repeat(30), np.zeros(500)]
    found = identify(
        u, lags(u, [6]) + 1e-3 * random.normal(size=1100) + 0.02 * (np.arange(1100) > 800)
    )
    assert found.report["simulation_fit"][0] < -50 and not found.report["warnings"]


def test_an_earlier_drift_does_not_excuse_a_poor_fit_while_the_input_moves():
    random = np.random.default_rng(0)
    u, drift = random.uniform(-1, 1, 40).repeat(30), np.minimum(np.arange(1200), 400) / 10
    y = lags(u, [6]) + drift + lags(random.normal(size=1200), [20]) * 10
    found = identify(u, y).report
    assert found["simulation_fit"][0] < 50 and found["pid"] is None
    assert "poor simulated fit" in " ".join(found["warnings"])


def test_a_poor_scheduled_model_is_warned_about_and_not_recommended(pcac_command):
    random = np.random.default_rng(1)
    u, load = random.uniform(0, 1, 40).repeat(20), random.normal(size=800)
    np.savez("log.npz", u=u, y=lags(u**2, [5]) + signal.lfilter([0.3], [1, -0.95], load))
    out = pcac_command("identify", "log.npz", "--inputs", "u", "--outputs", "y", "--nonlinear")[1]
    assert "poor simulated fit" in out and "leave out --order" not in out
    assert "next," not in out and "not fit to control by" in out


def test_a_plant_that_starts_within_the_row_is_not_taken_for_its_controller():
    random = np.random.default_rng(0)
    u = random.normal(size=3000)
    u[:300] = np.sin(np.arange(300) / 9)
    y = signal.lfilter([1, -0.6], [1, -0.95], u) + 0.05 * random.normal(size=3000)
    u[1:] += 0.004 * y[:-1]
    found = identify(u, y)
    assert not warned(found, "feedback") and found.model.G[0] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_many_inputs_are_fitted_by_their_simulation():
    found = logs.score(30, 0.3, 7, 4000, 0)
    assert found["method"] == "output error" and found["error"] < 0.1


def test_progress_reaches_a_pipe_and_a_lack_of_memory_is_put_plainly(pcac_command, monkeypatch):
    def hungry(*_, progress, **__):
        progress(1, 4)
        cli.threading.Event().wait(0.5)
        raise MemoryError

    monkeypatch.setattr(fit, "identify", hungry)
    monkeypatch.setattr(cli, "_BETWEEN_LINES", 0.01)
    code, _, said = pcac_command("identify", "log.csv", "--inputs", "1", "--outputs", "2")
    assert code == 1 and "identifying: 25%" in said and "give fewer signals" in said
    with pytest.raises(ValueError, match="200 inputs, 200 outputs .* several controllers"):
        pcac.PCAC.auto(200, -np.ones(200), np.ones(200))
