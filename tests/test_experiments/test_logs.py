import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import experiments
import pcac

MODEL = pcac.ARMAModel([-1.3, 0.42], [0.05, 0.2, 0.1], 3.0)
RNG = np.random.default_rng(0)
U = RNG.standard_normal(300).round(4)
Y = (MODEL.simulate(U, [25, 25])[:, 0] + 0.002 * RNG.standard_normal(300)).round(5)
LINES = ["time,Valve (%),Temp (°C)"] + [
    f"{k},{u},{y}" for k, (u, y) in enumerate(zip(U, Y, strict=True))
]
CLEAN = "\n".join(LINES) + "\n"


def lstsq(skipped=()):
    rows = [k for k in range(2, 300) if k not in skipped]
    phi = np.array([[-Y[k - 1], -Y[k - 2], U[k], U[k - 1], U[k - 2], 1] for k in rows])
    theta, squares = np.linalg.lstsq(phi, Y[rows])[:2]
    return np.r_[theta, np.sqrt(squares / len(rows))]


def identify(content, inputs="Valve (%)", outputs="Temp (°C)", order=2, **options):
    Path("log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return experiments.identify("log.csv", inputs, outputs, order, **options).report


def coefficients(report):
    return np.concatenate([np.ravel(report[key]) for key in ("F", "G", "offset", "residual_rms")])


def with_line(number, text):
    return "\n".join([*LINES[: number - 1], *text, *LINES[number:]])


SAVED_AS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '"'
    + CLEAN.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "aligned": CLEAN.replace(",", "   "),
    "title and units": "Run 7, rig B\n\n" + with_line(1, [LINES[0], "s,%,°C"]),
    "commented header": "# logged today\n# " + CLEAN,
    "blank rows": with_line(50, ["", ",,", LINES[49]]) + "\n\n",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "capitals and spaces": CLEAN.upper().replace(",", " , "),
    "minus signs": CLEAN.replace("-", "\u2212"),
    "a note of two lines": with_line(9, [LINES[8] + ',"one\ntwo"']).replace("C)", "C),note"),
    "a notes column": CLEAN.replace("\n", ',"fine, really"\n'),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(form):
    report = identify(SAVED_AS[form], encoding="mac_roman" if form == "old mac" else None)
    assert_allclose(coefficients(report), lstsq(), rtol=1e-7)
    assert (report["gaps"], report["warnings"], report["dt"]) == (0, [], 1)


def test_columns_by_number_or_without_their_unit():
    assert_allclose(coefficients(identify("\n".join(LINES[1:]), "2", [3])), lstsq(), rtol=1e-7)
    assert_allclose(coefficients(identify(CLEAN, "valve", "TEMP")), lstsq(), rtol=1e-7)


def test_numpy_and_matlab_files():
    np.savez("named.npz", u=U, y=Y, dt=0.1)
    np.savez("lone.npz", np.c_[U, Y])
    savemat("named.mat", {"log": {"u": U, "y": Y}})
    savemat("lone.mat", {"data": np.c_[U, Y], "note": "text"})
    for file in ("named.npz", "lone.npz", "named.mat", "lone.mat"):
        columns = ("u", "y") if file.startswith("named") else (1, 2)
        assert_allclose(
            coefficients(experiments.identify(file, *columns, 2).report), lstsq(), rtol=1e-7
        )
    np.savez("pickled.npz", u=np.array([{}, {}]), y=Y)
    with pytest.raises(ValueError, match="cannot be read"):
        experiments.identify("pickled.npz", "u", "y")


@pytest.mark.parametrize("gap", [["98,,25"], ["98,0.1,NaN"], ["98,#N/A,25"], []])
def test_gaps_are_left_out_and_counted(gap):
    report = identify(with_line(100, gap))
    assert_allclose(coefficients(report), lstsq(skipped=(98, 99, 100)), rtol=1e-7)
    assert (report["gaps"], report["rows_used"]) == (1, 295)


def test_a_last_line_that_was_cut_off_is_a_gap():
    assert_allclose(
        coefficients(identify(with_line(301, ["299,0."]))), lstsq(skipped=[299]), rtol=1e-7
    )


def test_warnings():
    uneven = identify(with_line(100, [LINES[99].replace("98,", "98.3,", 1)]))
    assert [text[:15] for text in uneven["notes"]] == ["uneven sampling"] and not uneven["warnings"]
    for u in (np.full(300, 0.1), np.sin(0.3 * np.arange(300))):
        text = "\n".join(f"{a},{b}" for a, b in zip(u, Y, strict=True))
        assert "too little excitation" in identify(text, 1, 2)["warnings"][0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(100, ["98,0.1,warm"]), r"line 100, column 3 \(Temp \(°C\)\): 'warm' is not a"),
        (with_line(2, ["0,0.1,warm"]), "line 2, column 3"),
        (with_line(100, ["98,0,1,25"]), "line 100, column 4: the row has 4 cells, not 3"),
        (with_line(100, ['98,"0.1,25']), "line 100"),
        (
            SAVED_AS["decimal commas"].replace("\n98;", "\n98;0.5;1\n98;"),
            "line 100, column 2.*mark",
        ),
        ("Valve (%)\tTemp (°C)\n" + "1,250\t3\n" * 50, "line 2, column 1.*--decimal"),
        (CLEAN.replace("time", "valve (%)").replace("Valve", "VALVE"), "fits columns 1 and 2"),
        (CLEAN.replace("Valve", "Valves"), "did you mean 'Valves"),
        ("\n".join(LINES[:8]), "too few"),
        ("", "no table"),
        (CLEAN + "Total,3,7000", "line 302.*summary row"),
        ("Valve (%),Temp (°C)\n1,#REF!\n" + "1,2\n" * 20, "line 2, column 2"),
        (b"PK\x03\x04\x00\x00" + b"x" * 99, "not a text file"),
    ],
    ids=lambda value: value[:25] if len(value) < 99 else "file",
)
def test_what_is_ambiguous_is_refused(content, message):
    with pytest.raises(ValueError, match=message):
        identify(content)


def test_the_order_is_chosen_by_validation():
    exact = MODEL.simulate(U)[:, 0]
    report = identify("\n".join(f"{a},{b}" for a, b in zip(U, exact, strict=True)), 1, 2, None)
    assert report["order"] == 2
    assert_allclose([report["one_step_fit"], report["simulation_fit"]], 100)


def test_from_a_log_to_a_controller(pcac_command):
    Path("log.csv").write_text(CLEAN, "utf-8")
    code, out, error = pcac_command(
        "identify", "log.csv", "--inputs", 2, "--outputs", 3, "--order", 2, "--json", "--out", "fit"
    )
    assert (code, error) == (0, "")
    assert_allclose(coefficients(json.loads(out)), lstsq(), rtol=1e-7)
    plant = {
        "type": "transfer-function",
        "numerator": [0.05, 0.2, 0.1],
        "denominator": [1, -1.3, 0.42],
    }
    scenario = {"steps": 40, "plant": plant, "mpc": {"horizon": 15}, "references": [{"value": 1}]}
    result = experiments.run(scenario, {"identifier.model": "fit/model.pcac"})
    assert not result.series["probing"].any()
    assert result.y[-1] == pytest.approx(1, abs=0.01)
