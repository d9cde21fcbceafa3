"""Cross-compile generated C for a Cortex-M7, and replay its test vector under QEMU."""

import re
import subprocess
import tempfile
from pathlib import Path

import experiments
import pcac
from experiments.runner import controller_of

GCC = "arm-none-eabi-gcc -mcpu=cortex-m7 -mthumb -mfpu=fpv5-d16 -mfloat-abi=hard -std=c99"
LINK = "--specs=rdimon.specs -Wl,--section-start=.vectors=0,--wrap=ctl_step -lm"
COMMANDS = (
    f"{GCC} {{}} -Wall -Wextra -pedantic -Werror -c ctl.c",
    "arm-none-eabi-size ctl.o",
    f"{GCC} -Os ctl.o ctl_replay.c cortex.c {LINK} -o replay.elf",
    "qemu-system-arm -M mps2-an500 -nographic -nic none -semihosting -kernel replay.elf",
)
CAP = 65536
CONTROLLERS = {
    "by hand: one input, order 2, horizon 10": pcac.PCAC(
        pcac.Identifier(1, 1, 2), pcac.MPC(10, limits=pcac.Limits(-1, 1))
    ),
    "auto: one input, in 64 KiB": pcac.PCAC.auto(1, -1, 1, max_bytes=CAP),
    "auto: in 64 KiB, with limits and a PID": pcac.PCAC.auto(
        1, -1, 1, y_min=-1, y_max=1, max_bytes=CAP, fallback=pcac.PID(1, 10)
    ),
    "the truss": controller_of(experiments.load_scenario("truss")),
}


def run(command: str, folder: str) -> str:
    """Return all that a command prints."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run(command.split(), cwd=folder, text=True, timeout=300, **pipes)
    if done.returncode:
        raise SystemExit(done.stdout)
    return done.stdout


for title, controller in CONTROLLERS.items():
    with tempfile.TemporaryDirectory() as folder:
        pcac.generate_c(controller, folder)
        Path(folder, "cortex.c").write_bytes(Path(__file__).with_suffix(".c").read_bytes())
        for level in ("-O3", "-Os", "-O0"):  # CMake's Release, MinSizeRel and Debug
            _, sizes, _, said = (run(command.format(level), folder) for command in COMMANDS)
            flash, (state, stack) = sizes.split()[6], map(int, re.findall(r"(\d+) bytes", said))
            print(f"{title}, {level}: flash {flash}, state {state}, stack {stack}", flush=True)
            if "64 KiB" in title and state + stack > CAP:
                raise SystemExit(f"that is more than max_bytes={CAP}")
