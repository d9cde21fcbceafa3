"""Files as instruments and programs write them. All hold y[k] = 0.8 y[k-1] + 0.1 u[k-1] + 4."""

import datetime
import tracemalloc
import zipfile
from pathlib import Path

import matio
import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import experiments
import pcac
from experiments.logs.formats import _variables, table

MODEL = pcac.ARMAModel([-0.8], [0, 0.1], 4)
U = np.random.default_rng(1).integers(0, 100, 90)
Y = MODEL.simulate(U, [20])[:, 0]
START = datetime.datetime(2025, 3, 1, 23, 20)


def rows(form, order=range(90), u=U, y=Y, seconds=60):
    def fields(k):
        at = START + datetime.timedelta(seconds=seconds * k)
        return {
            "k": k,
            "t": k / 10,
            "at": at,
            "day": 45717.5 + k / 1440,
            "u": u[k],
            "y": f"{y[k]:.6f}",
        }

    return "".join(form.format(**fields(k)) + "\n" for k in order)


def check(file, inputs="drive", outputs="level", **options):
    report = experiments.identify(file, inputs, outputs, 1, **options).report
    found = np.concatenate([np.ravel(report[key]) for key in ("F", "G", "offset")])
    assert_allclose(found, [-0.8, 0, 0.1, 4], atol=1e-4)
    return report


HEADER, GAP = "time,drive,level\n", [*range(40), *range(50, 90)]
LVM = "LabVIEW Measurement\t\nDecimal_Separator\t{}\nX_Columns\t{}\n***End_of_Header***\t\n\t\n"
LVM += "Samples\t90\t90\t\nDelta_X\t0{}1\t0\t\n***End_of_Header***\t\t\n"
LVM += "X_Value\tdrive\tlevel\tComment\n"
STEPS = U.repeat(5)[:90]
STEPPED = MODEL.simulate(STEPS, [20])[:, 0]
SWITCHED = MODEL.simulate(U % 2, [20])[:, 0]
TEXTS = {  # the text, the sample time and the gaps
    "newest first": ("logged,drive,level\n" + rows("{at},{u},{y}", range(89, -1, -1)), 60, 0),
    "hours and minutes, past midnight": (HEADER + rows("{at:%H:%M},{u},{y}", GAP), 60, 1),
    "am and pm": (HEADER + rows("{at:%I:%M:%S %p},{u},{y}", GAP), 60, 1),
    "dates with am and pm": (HEADER + rows("{at:%m/%d/%Y %I:%M %p},{u},{y}", GAP), 60, 1),
    "date and time apart": ("date," + HEADER + rows("{at:%d.%m.%Y,%H:%M},{u},{y}"), 60, 0),
    "serial dates": (HEADER + rows("{day:.5f},{u},{y}", GAP), 60, 1),
    "two rows to a stamp": (HEADER + rows("{at:%F %T},{u},{y}", GAP, seconds=0.5), 0.5, 1),
    "event rows": (
        HEADER
        + "".join(
            rows("{t},{u},{y}", [k], np.roll(STEPS, 1), STEPPED) * (k % 5 == 0 < k)
            + rows("{t},{u},{y}", [k], STEPS, STEPPED)
            for k in range(90)
        ),
        0.1,
        0,
    ),
    "labview": (LVM.format(".", "One", ".") + rows("{t}\t{u}\t{y}"), 0.1, 0),
    "labview without times": (
        LVM.format(",", "No", ",") + rows("\t{u}\t{y}").replace(".", ","),
        0.1,
        0,
    ),
    "scope": ("Model,X\nProbe,10,10\nScale,2,5\nLabel,,\n" + HEADER + rows("{t},{u},{y}"), 0.1, 0),
    "pairs": (rows("drive:{u} level:{y}"), None, 0),
    "a pair to a line": (rows(">drive:{u}\n>level:{y}"), None, 0),
    "stamped pairs with units": (rows("{at:%T}.000 -> drive = {u} %, level = {y} cm"), 60, 0),
    "a message": (
        "drive,level\n"
        + rows("{u},{y}", range(40))
        + "Heater on\n"
        + rows("{u},{y}", range(40, 90)),
        None,
        1,
    ),
    "a cut last number": (("drive,level\n" + rows("{u},{y}"))[:-6], None, 1),
    "long": ("tag,value,time\n" + rows("drive,{u},{at}\nsun,up,{at}\nlevel,{y},{at}"), 60, 0),
    "long, inputs on change": (
        "time,tag,value\n"
        + rows("{k},drive,{u}", range(0, 90, 5), STEPS)
        + rows("{k},level,{y}", y=STEPPED),
        1,
        0,
    ),
    "a tag to a row": (HEADER + rows("{k},{u},\n{k},,{y}"), 1, 0),
    "on and off": (
        HEADER + rows("{k},{u},{y}", u=np.array(["OFF", "on"])[U % 2], y=SWITCHED),
        1,
        0,
    ),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_files(kind):
    text, dt, gaps = TEXTS[kind]
    Path("log.txt").write_text(text, "utf-8")
    report = check("log.txt")
    assert (report["dt"], report["gaps"]) == (pytest.approx(dt), gaps)
    assert any("lines of text" in text for text in report["warnings"]) == (kind == "a message")


@pytest.mark.parametrize(
    ("text", "inputs", "outputs"),
    [
        ("0,1\n" + rows("{u},{y}"), 1, 2),
        ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t},{u},{y}"), 2, 3),
        (rows("{at:%T}.000 -> {u},{y}"), 1, 2),
        (rows("{at:%T}.000 -> {u},{y}"), 2, 3),
        ("m[1],m[0],g[0] (deg/s),g[1] (deg/s)\n" + rows("{k},{u},{y},0"), "m[0]", "g[0]"),
    ],
    ids=range(5),
)
def test_columns_with_numbers_for_names(text, inputs, outputs):
    Path("log.txt").write_text(text, "utf-8")
    assert check("log.txt", inputs, outputs)["rows"] == 90


def test_a_time_column_is_never_ignored_in_silence():
    Path("log.csv").write_text(HEADER + rows("day {k},{u},{y}"), "utf-8")
    assert "cannot be read as times" in check("log.csv")["warnings"][0]


def test_irregular_times_are_resampled_holding_the_inputs():
    t = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, 900))
    u, y = U.repeat(10), [0.0]
    for k in range(899):  # a lag of gain 2 and time constant 15
        y.append(y[-1] + (2 * u[k] - y[-1]) * -np.expm1((t[k] - t[k + 1]) / 15))
    np.savetxt("log.csv", np.c_[t, u, y], delimiter=",", header=HEADER.strip())
    for dt in (None, 2):
        report = experiments.identify("log.csv", "drive", "level", dt=dt).report
        assert (
            report["dt"] == pytest.approx(dt or 1, rel=0.05) and "resampled" in report["notes"][0]
        )
        assert_allclose(
            [report["gain"][0][0], report["modes"][0]["time_constant"]], [2, 15], rtol=0.03
        )
    with pytest.raises(ValueError, match="give a --dt that makes"):
        experiments.identify("log.csv", "drive", "level", dt=1e-9)


def test_workbooks_and_parquet():
    frame = pd.DataFrame(
        {"when": pd.date_range(START, periods=90, freq="min"), "drive": U, "level": Y}
    )
    frame.set_index("when").to_parquet("log.parquet")
    with pd.ExcelWriter("log.xlsx") as book:
        frame[["when"]].to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="run 1", startrow=2, index=False)
    assert check("log.parquet")["dt"] == check("log.xlsx")["dt"] == 60
    assert check("log.xlsx", 2, 3, sheet=2) == check("log.xlsx", 2, 3, sheet="run 1")
    with pytest.raises(ValueError, match="its sheets are notes, run 1"):
        check("log.xlsx", sheet="run 2")


def test_matlab_files():
    signals = np.array([("drive", U), ("level", Y)], [("label", "O"), ("values", "O")])
    savemat("simulink.mat", {"out": {"time": np.arange(90) / 10, "signals": signals}})
    savemat("rows.mat", {"data": np.array([U, Y])})
    savemat(
        "samples.mat",
        {"log": np.array([*zip(U, Y, strict=True)], [("drive", "O"), ("level", "O")])},
    )
    matio.save_to_mat("new.mat", {"drive": U[:, None] * 1.0, "level": Y[:, None]}, version="v7.3")
    matio.save_to_mat(
        "table.mat", {"T": pd.DataFrame({"drive": U * 1.0, "level": Y})}, version="v7"
    )
    assert check("simulink.mat")["dt"] == 0.1
    for file, *columns in (["rows.mat", 1, 2], ["samples.mat"], ["new.mat"], ["table.mat"]):
        check(file, *columns)


def test_damaged_and_oversized_files_are_refused():
    savemat("log.mat", {"drive": U * 1.0, "level": Y})
    data = bytearray(Path("log.mat").read_bytes())
    data[data.index(b"drive") + 8] = 200  # the type of its numbers
    Path("log.mat").write_bytes(data)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save("log.xlsx")
    Path("log.parquet").write_bytes(b"PAR1 and no more")
    for file in ("log.mat", "log.xlsx", "log.parquet"):
        with pytest.raises(ValueError, match="cannot be read"):
            check(file)
    with zipfile.ZipFile("log.npz", "w") as archive:
        archive.writestr("u.npy", b"")
        archive.infolist()[0].file_size = 2**31
    with pytest.raises(ValueError, match="above the limit of 1 GiB"):
        check("log.npz")


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.RangeIndex(0, 450, 5, name="time"), 5),
        (pd.RangeIndex(10, 190, 2, name="clock"), 2),
        (pd.Index(0.5 * np.arange(90)), 0.5),
        (pd.date_range(START, periods=90, freq="3s"), 3),
        (None, None),
    ],
)
def test_a_pandas_index_gives_the_times(index, dt):
    pd.DataFrame({"drive": U, "level": Y}, index).to_parquet("log.parquet")
    assert check("log.parquet")["dt"] == dt


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
def test_a_workbooks_clock_counts_on_past_24_hours(epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["time", "drive", "level"])
    for k in range(90):
        book.active.append([0.5 + k / 24, U[k], Y[k]])
        book.active.cell(k + 2, 1).number_format = "hh:mm:ss"
    book.save("log.xlsx")
    report = check("log.xlsx")
    assert (report["dt"], report["gaps"]) == (pytest.approx(3600), 0)


def write_with_a_picture(file, picture):
    if file.endswith(".npz"):
        np.savez_compressed(file, picture=picture, drive=U, level=Y)
    elif file.endswith(".parquet"):
        columns = {"picture": [row.tobytes() for row in picture], "drive": U, "level": Y}
        pyarrow.parquet.write_table(pyarrow.table(columns), file, use_dictionary=False)
    else:
        variables = {"picture": picture, "drive": U[:, None] * 1.0, "level": Y[:, None]}
        matio.save_to_mat(file, variables, version=file[:-4])


@pytest.mark.parametrize("file", ["log.npz", "log.parquet"])
def test_only_what_is_asked_for_is_unpacked_and_only_within_the_limit(file, monkeypatch):
    write_with_a_picture(file, np.zeros((90, 400_000), np.uint8))
    monkeypatch.setattr(table, "MOST_BYTES", 40_000_000 if file == "log.npz" else 30_000_000)
    monkeypatch.setattr(table, "MOST_CELLS", 1_000_000)
    check(file)
    tracemalloc.start()
    with pytest.raises(ValueError, match="with 'picture', above the limit"):
        experiments.identify(file, "picture", "level", 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.parametrize("file", ["v7.mat", "v7.3.mat"])
def test_a_matlab_file_is_judged_before_it_is_unpacked(file, monkeypatch):
    write_with_a_picture(file, np.zeros((90, 20_000)))
    check(file)
    monkeypatch.setattr(_variables, "_MOST_BYTES", 1_000_000)
    assert _variables.convert(file, "drive", "level")
    monkeypatch.setattr(_variables, "_flatten", None)  # so that it cannot have been read
    for wanted in ([], ["picture", "level"]):
        with pytest.raises(ValueError, match="above the limit of 1 GiB"):
            _variables.convert(file, *wanted)
