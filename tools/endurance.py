"""Measures ``pcac operate``: its memory, its jitter, and what a kill loses. It needs Linux."""

import os
import random
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright

import pcac
from tests.devices import eventually
from tests.test_experiments.test_operate import Operation, rows

SAMPLES, KILLS, DT = 10**6, 10, 0.02
PLANT = """
import time, numpy as np
class Lag:
    n_inputs = n_outputs = 1
    simulated, x = True, 0.0
    def __init__(self, dt):
        self.dt, self.calls = dt, open("calls", "wb", buffering=0)
    def step(self, u):
        self.calls.write(np.float64(time.monotonic()).tobytes())
        y, self.x = self.x, 0.9 * self.x + 0.1 * u[0]
        return [y + 0.002 * np.random.randn()]
"""
SCENARIO = """
plant = {{ type = "python", file = "lag.py", name = "Lag", arguments.dt = {dt} }}
auto = {{}}
limits = {{ u_min = -1, u_max = 1 }}
references = [{{ value = 0.5 }}]
operate = {{ start = "automatic", record_megabytes = {megabytes} }}
"""


def _operation(dt: float) -> Operation:
    Path("lag.py").write_text(PLANT)
    Path("lag.toml").write_text(SCENARIO.format(dt=dt, megabytes=16 if dt < DT else 1000))
    return Operation("lag.toml")


@contextmanager
def _browser(url: str) -> Iterator[Page]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        (page := browser.new_page()).goto(url)
        yield page
        browser.close()


def _megabytes(pid: int | str) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def _samples() -> int:
    return Path("calls").stat().st_size // 8


def soak() -> None:
    """Print the memory and the disk in use, over a million samples with a browser attached."""
    with _operation(2e-4) as loop, _browser(loop.url):
        pid = loop.process.pid
        server = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0]
        for done in range(SAMPLES // 5, SAMPLES + 1, SAMPLES // 5):
            while _samples() < done:
                time.sleep(1)
            disk = sum(file.stat().st_size for file in Path("loop").glob("*.csv")) / 1e6
            sizes = f"loop {_megabytes(pid):.1f}, server {_megabytes(server):.1f}, disk {disk:.1f}"
            print(f"{done:,} samples, MB: {sizes}", flush=True)


def _print_jitter(label: str, first: int) -> None:
    off = 1e3 * np.abs(np.diff(np.fromfile("calls")[first:]) - DT)
    print(f"{label}: median, 99% and worst jitter, ms: {np.percentile(off, [50, 99, 100])}")


def jitter() -> None:
    """Print how far the intervals between samples are from their due length."""

    def watch(label: str) -> None:
        time.sleep(3)
        first = _samples()
        time.sleep(20)
        _print_jitter(label, first)

    with _operation(DT) as loop:
        watch("alone")
        with _browser(loop.url):
            watch("with a browser")


def history() -> None:
    """Print how soon the page draws a day of a million rows, and the jitter meanwhile."""
    with _operation(DT):
        eventually(Path("loop/record.csv").exists)
    t = time.time() - np.linspace(86_000, 10, SAMPLES)
    signals = np.random.default_rng(0).normal(0.5, 0.01, (SAMPLES, 3))
    header = Path("loop/record.csv").read_text().partition("\n")[0]
    row = "%.6f,%.8g,%.8g,%.8g,automatic,tracking,"
    np.savetxt("loop/record.csv", np.c_[t, signals], row, header=header, comments="")
    with _operation(DT) as loop, _browser(loop.url) as page:
        first = _samples()
        for span, least in 10 * [(86_400, 86_000), (3600, 3500)]:
            start = time.monotonic()
            page.select_option("#span", str(span))
            drawn = f"() => view.parts.length > 100 && present() - view.parts[0][0][0] > {least}"
            while not page.evaluate(f"{drawn} && !view.asking"):
                time.sleep(0.02)
            print(f"{span} s are drawn in {time.monotonic() - start:.2f} s")
            time.sleep(0.5)
        _print_jitter("meanwhile", first)


def kills() -> None:
    """Print what the record and the model have lost, after each kill."""
    recorded = 0
    for kill in range(KILLS):
        with _operation(DT):
            time.sleep(random.uniform(0, 3) + 6 * (kill == 0))
        lost, recorded = _samples() - len(rows("record")) + recorded, len(rows("record"))
        gain = pcac.PCAC.load("loop/controller.pcac").model.dc_gain().item()
        print(f"kill {kill + 1}: {lost * DT:.2f} s of the record lost; gain {gain:.2f} (truly 1)")


if __name__ == "__main__":
    for trial in (jitter, history, kills, soak):
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            trial()
