"""FMUPlant on a small FMU, in FMI 2 and 3, that notes every call and refuses forbidden ones."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import pytest
from numpy.testing import assert_allclose

import plants

pytestmark = pytest.mark.skipif(
    not shutil.which("cc") or sys.platform != "linux", reason="needs Linux and a C compiler"
)

SOURCE = """
#include <stdio.h>
static double u, x, first; static int fate, gain, dirty, running;
static int note(const char *call) {
    FILE *f = fopen("calls", "a"); fputs(call, f); return fclose(f); }
static void *make(void) { u = x = fate = dirty = running = 0; gain = 1; return &u; }
static int start(void) { first = u; dirty = 0; running = 1; return 0; }
static int put(double *v) { u = *v; dirty = 1; return 0; }
static int get(double *v, int n) { v[0] = x; if (n > 1) v[1] = first; return dirty ? 3 : 0; }
static int go(double t) { dirty = 0; x = gain * u; return t >= 2 ? fate : 0; }
void *fmi2Instantiate() { return make(); }
void *fmi3InstantiateCoSimulation() { return make(); }
int fmi2ExitInitializationMode() { return start(); }
int fmi3ExitInitializationMode() { return start(); }
int fmi2SetReal(void *c, int *r, size_t n, double *v) { return put(v); }
int fmi3SetFloat64(void *c, int *r, size_t n, double *v) { return put(v); }
int fmi2GetReal(void *c, int *r, size_t n, double *v) { return get(v, 1); }
int fmi3GetFloat64(void *c, int *r, size_t n, double *v, size_t k) { return get(v, k); }
int fmi2SetInteger(void *c, int *r, size_t n, int *v) { fate = *v; return 0; }
int fmi3SetInt32(void *c, int *r, size_t n, int *v) { fate = *v; return 0; }
int fmi2SetBoolean(void *c, int *r, size_t n, int *v) { gain += *v; return 0; }
int fmi3SetBoolean(void *c, int *r, size_t n, char *v) { gain += *v; return 0; }
int fmi2GetBooleanStatus(void *c, int kind, int *v) { *v = kind == 3; return 0; }
int fmi2DoStep(void *c, double t) { return go(t); }
int fmi3DoStep(void *c, double t, double h, char k, char *event, char *stop) {
    int status = go(t); *stop = status == 2; return *stop ? 0 : status; }
int fmi2Terminate() { return note("terminate "); }
int fmi3Terminate() { return note("terminate "); }
int fmi2FreeInstance() { return note("free"); }
int fmi3FreeInstance() { return note("free"); }
"""
PARAMETER = 'causality="parameter" variability="fixed"'
DESCRIPTIONS = {
    2: f"""<fmiModelDescription fmiVersion="2.0" modelName="m" guid="g">
<CoSimulation modelIdentifier="m"/><UnitDefinitions><Unit name="K"/></UnitDefinitions>
<TypeDefinitions><SimpleType name="T"><Real unit="K"/></SimpleType></TypeDefinitions>
<ModelVariables>
<ScalarVariable name="u" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
<ScalarVariable name="y" valueReference="1" causality="output">
<Real declaredType="T"/></ScalarVariable>
<ScalarVariable name="fate" valueReference="2" {PARAMETER}><Integer start="0"/></ScalarVariable>
<ScalarVariable name="twice" valueReference="3" {PARAMETER}>
<Boolean start="false"/></ScalarVariable>
</ModelVariables><ModelStructure><Outputs><Unknown index="2"/></Outputs>
<InitialUnknowns><Unknown index="2"/></InitialUnknowns></ModelStructure></fmiModelDescription>""",
    3: f"""<fmiModelDescription fmiVersion="3.0" modelName="m" instantiationToken="g">
<CoSimulation modelIdentifier="m" fixedInternalStepSize="0.5"/>
<UnitDefinitions><Unit name="K"/></UnitDefinitions>
<TypeDefinitions><Float64Type name="T" unit="K"/></TypeDefinitions><ModelVariables>
<Float64 name="time" valueReference="9" causality="independent"/>
<Float64 name="u" valueReference="0" causality="input" start="0"/>
<Float64 name="y" valueReference="1" causality="output" declaredType="T">
<Dimension start="2"/></Float64>
<Int32 name="fate" valueReference="2" {PARAMETER} start="0"/>
<Boolean name="twice" valueReference="3" {PARAMETER} start="false"/>
</ModelVariables><ModelStructure><Output valueReference="1"/><InitialUnknown valueReference="1"/>
</ModelStructure></fmiModelDescription>""",
}


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmus")
    wrappers = "".join((Path(fmpy.__file__).parent / f"fmi{v}.py").read_text() for v in (2, 3))
    unused = {
        name for name in re.findall(r"\bfmi[23][A-Z]\w+", wrappers) if f"{name}(" not in SOURCE
    }
    (folder / "m.c").write_text(
        SOURCE + "".join(f"int {name}() {{ return 0; }}\n" for name in unused)
    )
    subprocess.run(["cc", "-w", "-shared", "-fPIC", "-o", "m.so", "m.c"], cwd=folder, check=True)
    for version, platform in ((2, fmpy.platform), (3, fmpy.platform_tuple)):
        with zipfile.ZipFile(folder / f"{version}.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", DESCRIPTIONS[version])
            archive.write(folder / "m.so", f"binaries/{platform}/m.so")
    return folder


def test_parameters_units_arrays_and_the_first_input(fmus):
    old, new = (plants.FMUPlant(fmus / f"{v}.fmu", 1, parameters={"twice": True}) for v in (2, 3))
    assert (old.output_labels, new.output_labels) == (["y (K)"], ["y[1] (K)", "y[2] (K)"])
    assert_allclose([old.step(u) for u in (5, 6, 7)], [[0], [10], [12]])
    assert_allclose([new.step(u) for u in (5, 6, 7)], [[0, 5], [10, 5], [12, 5]])
    old.close(), new.close()
    with pytest.raises(ValueError, match="fixed internal step"):
        plants.FMUPlant(fmus / "3.fmu", 0.75)
    with pytest.raises(ValueError, match="of type Integer"):
        plants.FMUPlant(fmus / "2.fmu", 1, parameters={"fate": 0.5})


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("fate", "message", "calls"), [(2, "has ended", "terminate free"), (3, "DoStep", "free")]
)
def test_an_end_or_an_error_stops_it_as_the_standard_says(fmus, version, fate, message, calls):
    plant = plants.FMUPlant(fmus / f"{version}.fmu", 1, parameters={"fate": fate})
    with pytest.raises(Exception, match=message):
        for _ in range(4):
            plant.step(1)
    plant.close()
    assert Path("calls").read_text() == calls


@pytest.mark.parametrize(
    ("description", "message"),
    [
        (DESCRIPTIONS[2], "no binary for .* `fmpy compile`"),
        (DESCRIPTIONS[2].replace('causality="input"', PARAMETER), "export it with an input"),
    ],
)
def test_an_fmu_that_cannot_be_driven_gets_a_message_with_the_fix(description, message):
    with zipfile.ZipFile("m.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", description)
        archive.writestr("sources/m.c", SOURCE)
    with pytest.raises(ValueError, match=message):
        plants.FMUPlant("m.fmu", 1)
