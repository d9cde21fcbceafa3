"""Runs every example in the README and the docs, page by page, as a reader would."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import experiments
import pcac
import plants
from experiments.cli import main
from tests.devices import Pymodbus

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SHORTER = {
    "bench": ["--quick"],
    "reproduce": ["--quick"],
    "operate": ["--steps", "3"],
    "compare": ["--seeds", "2"],
    "sweep": ["--seeds", "2"],
}
DEVICE = "127.0.0.1:5020"


def run_command(program, *arguments):
    if program == "make":  # these install, and start the tests themselves
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True)
    elif program == "cmake":
        if not shutil.which(program):
            pytest.skip("there is no CMake")
        subprocess.run([program, *arguments], check=True)
    else:
        assert program == "pcac"
        main([*arguments, *SHORTER.get(arguments[0], [])])


@pytest.fixture
def quick_compiler(tmp_path_factory, monkeypatch):
    """Turn the C compiler's optimiser off, which takes most of some pages' time."""
    if (compiler := shutil.which("cc")) and os.name == "posix":
        script = tmp_path_factory.mktemp("bin") / "cc"
        script.write_text(f'#!/bin/sh\nexec {shlex.quote(compiler)} "$@" -O0\n')
        script.chmod(0o755)
        monkeypatch.setenv("PATH", str(script.parent), prepend=os.pathsep)


@pytest.fixture
def text(page):
    """The page, with the address of a running device in place of its example's."""
    text = page.read_text("utf-8")
    if DEVICE in text:
        with Pymodbus() as device:
            yield text.replace(DEVICE, f"127.0.0.1:{device.port}")
    else:
        yield text


@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_links_lead_somewhere(page, text, capsys):
    names = {}
    for language, code in BLOCK.findall(text):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            Path(file[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language != "pascal":  # tests/plc.py runs that
            assert language == "sh"
            for line in code.splitlines():
                run_command(*shlex.split(line, comments=True))
    if "goal.final_rms" in text:
        assert "missed" not in capsys.readouterr().out
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("package", [pcac, plants, experiments])
def test_every_public_name_is_documented(package):
    public = [getattr(package, name) for name in package.__all__ if not name.startswith("__")]
    assert [one for one in public if not one.__doc__] == []


def test_a_report_s_tables_replace_those_of_the_results():
    fill = runpy.run_path(str(ROOT / "tools" / "results.py"))["with_tables"]
    page = "<!-- bench a 2 -->\n\n| old |\n\ntext\n<!-- bench b 1 -->\n\n| other |\n"
    assert fill(page, "a", "# A\n\n| one |\n\n| two  |\n") == page.replace("old", "two")
    empty = re.findall(r"-->\n(?!\n\|)", (ROOT / "docs" / "results.md").read_text("utf-8"))
    assert not empty
