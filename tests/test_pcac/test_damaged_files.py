"""A damaged file gives a ValueError or an object that works, and nothing else."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import experiments
import pcac
from tests.oracles import ARMAPlant, close_loop

FIXTURES = Path(__file__).parents[1] / "fixtures"
VALUES = [-1, 0, 1, 3, 10**7, 2**70, 0.5, 1e308, float("nan"), None, True, "x", [], {}, [1, 2]]


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write(path, parts):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def npy(values):
    np.save(file := io.BytesIO(), values)
    return file.getvalue()


def places(node):
    """Yield the parent and key of every entry in a tree."""
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def damage(parts, rng):
    parts, name = dict(parts), rng.choice(sorted(parts))
    if name == "header.json" or rng.random() < 0.6:
        header = json.loads(parts["header.json"])
        parent, key = (found := list(places(header)))[rng.integers(len(found))]
        parent[key] = VALUES[rng.integers(len(VALUES))]
        if rng.random() < 0.1:
            del parent[key]
        return parts | {"header.json": json.dumps(header)}
    values = np.load(io.BytesIO(parts[name]))
    if values.size and values.dtype.kind in "fi" and rng.random() < 0.7:
        numbers = [-1, 0, 10**7] + [-1e300, 1e300, np.nan, np.inf] * (values.dtype.kind == "f")
        values.flat[rng.integers(values.size)] = rng.choice(numbers)
    else:
        values = [values.ravel()[1:], values.T, values[None], values.astype(str)][rng.integers(4)]
    return parts | {name: npy(values)}


def use_controller(path):
    controller = pcac.PCAC.load(path)
    yield
    low, high = controller.mpc.limits.interval("u", 1)
    for y in np.sin(np.arange(40)):
        assert low <= controller.u <= high
        assert np.isfinite(controller.step([y], 0.5))
    assert controller.info.step > 0
    controller.reset()
    assert np.isfinite(controller.step([0.0]))


def use_model(path, kind=pcac.ARMAModel):
    model = kind.load(path)
    yield
    with np.errstate(all="ignore"):
        assert len(model.simulate(np.ones((5, model.n_inputs)))) == 5


def use_result(path):
    result = experiments.Result.load(path)
    yield
    assert result.outcome in repr(result)
    result.export(path.with_suffix(".csv"), force=True)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("whole"), {}
    identifier = pcac.Identifier(1, 1, 2, "sqrt", forgetting="f-test", offset=True)
    by_hand = pcac.PCAC(identifier, pcac.MPC(8, limits=pcac.Limits(-1, 1, y_max=0.4)))
    for name, controller in (("by hand", by_hand), ("auto", pcac.PCAC.auto(1, -1, 1))):
        close_loop(controller, ARMAPlant(pcac.ARMAModel([-0.8], [0, 0.1])), 150, 0.6)
        controller.save(folder / name)
        found[name] = use_controller, members(folder / name)
    for name, use in USES.items():
        found[name] = use, members(FIXTURES / f"{name}.pcac")
    return found


USES = {
    "checkpoint-1": use_controller,
    "checkpoint-1/auto-learning": use_controller,
    "model-1": use_model,
    "scheduled-model-1": lambda path: use_model(path, pcac.ScheduledModel),
    "result-1": use_result,
}


@pytest.mark.parametrize("name", ["by hand", "auto", *USES])
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 10**6))
@pytest.mark.slow
def test_one_wrong_entry(name, seed, files, tmp_path):
    use, parts = files[name]
    using = use(write(tmp_path / "file", damage(parts, np.random.default_rng(seed))))
    try:
        next(using)
    except ValueError as refusal:
        assert "file'" in str(refusal)
    else:
        next(using, None)


def test_an_input_outside_the_limits_is_not_handed_on(files, tmp_path):
    parts = files["by hand"][1]
    name = json.loads(parts["header.json"])["state"]["u"]["$array"]
    with pytest.raises(ValueError, match=r"u is \[7.0\], outside the limits"):
        pcac.PCAC.load(write(tmp_path / "file", parts | {name: npy([7.0])}))


def test_a_declared_array_is_not_allocated(files, tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    with pytest.raises(ValueError, match="declares the shape"):
        pcac.ARMAModel.load(
            write(tmp_path / "file", files["model-1"][1] | {"0.npy": file.getvalue()})
        )
