"""Cross-compile generated C for a Cortex-M7, and replay its test vector under QEMU."""

import subprocess
import tempfile
from pathlib import Path

import experiments
import pcac
from experiments.runner import controller_of

GCC = "arm-none-eabi-gcc -mcpu=cortex-m7 -mthumb -mfpu=fpv5-d16 -mfloat-abi=hard -std=c99 -Os"
LINK = "--specs=rdimon.specs -Wl,--section-start=.vectors=0,--wrap=ctl_step -lm"
COMMANDS = (
    f"{GCC} -Wall -Wextra -pedantic -Werror -c ctl.c",
    "arm-none-eabi-size ctl.o",
    f"{GCC} ctl.o ctl_replay.c cortex.c {LINK} -o replay.elf",
    "qemu-system-arm -M mps2-an500 -nographic -nic none -semihosting -kernel replay.elf",
)
CONTROLLERS = {
    "by hand: one input, order 2, horizon 10": pcac.PCAC(
        pcac.Identifier(1, 1, 2), pcac.MPC(10, limits=pcac.Limits(-1, 1))
    ),
    "auto: one input, in 64 KiB": pcac.PCAC.auto(1, -1, 1, max_bytes=65536),
    "the truss": controller_of(experiments.load_scenario("truss")),
}

for title, controller in CONTROLLERS.items():
    print(f"\n{title}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        pcac.generate_c(controller, folder)
        Path(folder, "cortex.c").write_bytes(Path(__file__).with_suffix(".c").read_bytes())
        for command in COMMANDS:
            subprocess.run(
                command.split(), cwd=folder, stdin=subprocess.DEVNULL, check=True, timeout=120
            )
