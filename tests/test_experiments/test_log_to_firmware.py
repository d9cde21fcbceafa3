"""From a log to C that already knows the plant."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import experiments
import pcac
import plants
from experiments import firmware
from experiments.bench.compiled import CompiledController, load
from experiments.cli import main
from tests.test_pcac.test_codegen import needs_c

TUTORIAL = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text("utf-8")


class Heater:
    """From 0 to 10 V, and from 20 to 50 mm."""

    def __init__(self, seed=0, pace=1):
        core = plants.LinearPlant.from_transfer_function(
            [3], [50 * pace**2, 15 * pace, 1], 0.5, continuous=True, noise=0.05, seed=seed
        )
        self.plant = plants.DeadTime(core, 3)

    def step(self, u):
        return 20 + self.plant.step(u)

    def log(self, u):
        rows = np.c_[0.5 * np.arange(len(u)), u, [self.step(value) for value in u]]
        np.savetxt("log.csv", rows, delimiter=",", header="time (s),drive (V),position (mm)")


def steps(seed):
    return np.random.default_rng(seed).uniform(0, 10, 20).repeat(50)


def identify():
    main(shlex.split(re.search(r"^pcac (identify .*)", TUTORIAL, re.MULTILINE)[1]))


@needs_c
@pytest.mark.parametrize("u", [steps(0), 10.0 * (np.arange(400) > 30)], ids=["steps", "one step"])
@pytest.mark.slow
def test_by_the_tutorial_s_commands_the_c_reaches_its_set_point_without_probing(u, capsys):
    (plant := Heater()).log(u)
    identify()
    main(shlex.split(re.search(r"^pcac (codegen fit --out .*)", TUTORIAL, re.MULTILINE)[1]))
    assert "starts from the model" in capsys.readouterr().out
    assert "#define ctl_SAMPLE_TIME 0.5 " in Path("firmware/ctl.h").read_text()
    assert "0.5 s" in Path("firmware/README.md").read_text()
    scenario = experiments.load_scenario("fit/control.toml")
    assert scenario.limits == {"u_min": [u.min()], "u_max": [u.max()]}
    c = CompiledController(firmware.controller_from("fit", {})[0], Path("scratch"), ["-O0"])
    c.library = load(Path("firmware/ctl.c"), ["-O0"])
    c.call("init", c.u)
    assert c.u == u[-1]
    start, (r,) = plant.step(c.u)[0], scenario.references[0].value
    errors = []
    for _ in range(200):
        c.step(y := plant.step(c.u), r)
        errors.append((y[0] - r) / (r - start))
    assert np.diff(np.convolve(errors, np.ones(5), "valid")[5:40]).min() > -0.03  # straight there
    assert max(errors) < 0.2 and np.abs(errors[-50:]).max() < 0.03


def test_every_kind_of_source_gives_a_controller_that_knows_the_gain(pcac_command):
    Heater().log(steps(1))
    identify()
    main(["run", "fit/control.toml", "--out", "run"])
    pcac.ARMAModel.load("fit/model.pcac").save("alone.pcac")
    limits = {"limits.u_min": 0, "limits.u_max": 10, "controller.u0": 4}
    for source in ("fit", "fit/model.pcac", "fit/control.toml", "run", "alone.pcac"):
        controller, dt = firmware.controller_from(source, limits)
        assert controller.model.dc_gain() == pytest.approx(3, rel=0.1) and controller.u == 4
        assert dt == (None if source == "alone.pcac" else 0.5)
    Path("empty").mkdir()
    assert "limits.u_min" in pcac_command("codegen", "alone.pcac")[2]
    assert "no control.toml" in pcac_command("codegen", "empty")[2]
    assert "model is for 0.5 s" in pcac_command("codegen", "fit", "--dt", 2)[2]
    assert "knows nothing" in firmware.knowledge(firmware.controller_from("auto", {})[0])


def test_a_run_s_folder_brings_what_the_run_showed():
    experiments.run("auto", out="run")
    assert firmware.controller_from("run", {})[0].model.dc_gain() == pytest.approx(2, rel=0.1)


def test_a_slow_plant_s_scenario_is_short():
    Heater(pace=100).log(steps(2).repeat(30))
    identify()
    assert len(Path("fit/control.toml").read_text().splitlines()) < 35
    result = experiments.run("fit/control.toml")
    assert len(result.y) <= 6000 and result.y[-50:].mean() == pytest.approx(result.r[-1], abs=0.2)


def test_the_scenario_s_log_takes_what_identify_takes():
    u, plant = steps(3), Heater()
    for name, values in {"u": u, "y": [plant.step(value)[0] for value in u]}.items():
        lines = [f"{k / 2};{value}".replace(".", ",") for k, value in enumerate(values)]
        Path(f"{name}.csv").write_text("\n".join([f"clock;{name}", *lines, ""]), "utf-16")
    log = {
        "file": ["u.csv", "y.csv"],
        "inputs": "u",
        "outputs": "y",
        "time": "clock",
        "decimal": ",",
    }
    with pytest.raises(ValueError, match="sample time is 0.5, .*auto.log.dt = 1 "):
        firmware.controller_from("auto", {"auto.log": log})
    controller = firmware.controller_from("auto", {"auto.log": log | {"dt": 1}})[0]
    assert controller.model.dc_gain() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-8-sig", "cp1252"])
def test_a_scenario_may_be_saved_in_another_encoding(encoding):
    main(["new", "mine"])
    text = Path("mine.toml").read_text() + "# in °C\n"
    Path("other.toml").write_text(text, encoding, newline="\r\n")
    assert experiments.load_scenario("other.toml").plant == experiments.load_scenario("auto").plant
    Path("other.toml").write_text(text.replace("steps =", "steps\u00a0="), encoding)
    with pytest.raises(ValueError, match="line .* no-break space"):
        experiments.load_scenario("other.toml")


def test_nothing_from_another_sample_time_is_learnt_from():
    Heater().log(steps(1))
    identify()
    main(["run", "fit/control.toml", "--out", "run"])
    for log in ("log.csv", "fit", "fit/model.pcac", "run"):
        with pytest.raises(ValueError, match="sample time is 0.5 s, and the plant's 1 s; "):
            firmware.controller_from("auto", {"auto.log": log})
        assert firmware.controller_from("auto", {"auto.log": log, "plant.dt": 0.5})[0].model.G.any()
