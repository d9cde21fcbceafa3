"""The ``pcac`` command. Each of its commands imports what it needs, so that all start quickly."""

import atexit
import gc
import json
import sys
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from shlex import quote
from typing import Annotated, Any

import typer

from .common.text import printable, read_text, split_list
from .scenario.builtins import list_scenarios

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

PAPER: tuple[str, ...] = (
    "truss-timing",
    "complexity",
    "correlated-noise",
    "convergence",
    "forgetting",
)
PAPER += ("taylor-scalar", "taylor-quadrotor")
BENCHMARKS = (
    "speed",
    "worst",
    "generated",
    "loop",
    "unit",
    "logs",
    "scaling",
    "soak",
    "untuned",
    "nonlinear",
    "watching",
    "fallback",
    "steady",
    "research",
)
_INTERRUPTED, _BETWEEN_LINES = 130, 8.0

Source = Annotated[str, typer.Argument(help="A built-in scenario's name, or a TOML file.")]
Out = Annotated[Path | None, typer.Option(help="Folder to write to; by default under results/.")]
Force = Annotated[bool, typer.Option("--force", help="Replace earlier results.")]
Quick = Annotated[bool, typer.Option("--quick", help="A small trial run; its figures are rough.")]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key.")
]
Steps = Annotated[int | None, typer.Option(help="The number of steps.")]


@contextmanager
def _progress_in_lines(label: str) -> Iterator[Callable[[int, int], None]]:
    """Say every few seconds how far it has come, for a log file or a pipe."""
    share, ended = [0.0], threading.Event()

    def tell() -> None:
        while not ended.wait(_BETWEEN_LINES):
            typer.echo(f"{label}: {share[-1]:.0%}", err=True)

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield lambda done, total: share.append(done / total)
    finally:
        ended.set()


@contextmanager
def _progress(label: str, lines: bool = False) -> Iterator[Callable[[int, int], None] | None]:
    if not sys.stderr.isatty():
        with _progress_in_lines(label) if lines else nullcontext() as advance:
            yield advance
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(label, total=None)

        def advance(done: int, total: int) -> None:
            if done % (total // 200 + 1) == 0:
                bar.update(task, completed=done, total=total)

        yield advance


def _saved(out: Path | None) -> str:
    return printable(f"saved in {out}")


def _pairs(option: str, texts: list[str] | None) -> dict[str, str]:
    for text in texts or ():
        if "=" not in text:
            raise ValueError(f"{option} is {text!r}; give KEY=VALUE, such as mpc.horizon=30")
    return {key.strip(): value.strip() for key, value in (t.split("=", 1) for t in texts or ())}


def _overrides(texts: list[str] | None, shortcuts: dict[str, Any]) -> dict[str, Any]:
    from .scenario.loading import parse_value

    given = {key: parse_value(value) for key, value in _pairs("--set", texts).items()}
    return given | {key: value for key, value in shortcuts.items() if value is not None}


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context, version: Annotated[bool, typer.Option("--version")] = False
) -> None:
    """Predictive cost adaptive control: learn a plant online and control it within its limits."""
    if context.invoked_subcommand is None:
        typer.echo(f"pcac {import_module('pcac').__version__}" if version else context.get_help())


@app.command("list")
def list_() -> None:
    """List the built-in scenarios."""
    for name, description in list_scenarios().items():
        typer.echo(f"{name:22}{description}")


@app.command()
def new(
    name: Annotated[str, typer.Argument(help="The file to write, or a built-in scenario to copy.")],
    template: Annotated[str | None, typer.Option("--from", help="The scenario to copy.")] = None,
    force: Force = False,
) -> None:
    """Write a commented, runnable scenario file, NAME.toml."""
    from .common.output import claim, write_text
    from .scenario.loading import locate

    path = Path(name if name.endswith(".toml") else f"{name}.toml")
    template = template or (path.stem if path.stem in list_scenarios() else "auto")
    text = read_text(locate(template))
    write_text(claim(path.parent, [path.name], force) / path.name, text)
    typer.echo(printable(f"wrote {path}, a copy of {template}; edit it, then: pcac run {path}"))


@app.command()
def run(
    scenario: Source,
    backend: Annotated[
        str | None, typer.Option(help="matrix, column, vec, sqrt, els, select or FILE.py:NAME.")
    ] = None,
    solver: Annotated[str | None, typer.Option(help="auto, daqp, osqp or cvxpy.")] = None,
    steps: Steps = None,
    seed: Annotated[int | None, typer.Option(help="For disturbances, noise and probe.")] = None,
    changes: Set = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Pace the loop by the clock.")
    ] = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Run a scenario in closed loop, and save the summary, time series and figure."""
    from . import runner
    from .common.output import free_folder
    from .scenario.loading import load_scenario

    shortcuts = {"identifier.backend": backend, "mpc.solver": solver, "steps": steps, "seed": seed}
    loaded = load_scenario(scenario, _overrides(changes, shortcuts))
    out = out or free_folder(Path(scenario).stem)
    with nullcontext() if realtime else _progress("running") as progress:  # it has its own line
        result = runner.run(loaded, out=out, force=force, realtime=realtime, progress=progress)
    if realtime and sys.stderr.isatty():
        typer.echo(err=True)  # leave the live line standing
    typer.echo(f"{result}\n{_saved(out)}")
    if result.outcome != "completed":
        _fail(result.summary["message"], _INTERRUPTED if result.outcome == "interrupted" else 1)


@app.command()
def check(scenario: Source, changes: Set = None) -> None:
    """Read each signal of a plant on a wire, and write nothing."""
    import plants

    from .looping.setup import close_plant, labels_of
    from .scenario import wiring
    from .scenario.building import build_plant
    from .scenario.loading import load_with

    loaded = load_with(scenario, _overrides(changes, {}), {"steps": 1})
    plant = build_plant(loaded)
    if not isinstance(plant, plants.WiredPlant):
        close_plant(plant)
        raise ValueError(f"plant.type is {loaded.plant['type']!r}; give a plant on a wire")
    with closing(plant):
        typer.echo(wiring.signal_table(plant, labels_of(plant, loaded.plant)), nl=False)
        wiring.check_scenario(loaded, plant)
        if plant.trouble:
            raise ValueError(plant.trouble)
        typer.echo(wiring.check_places(plant), nl=False)
    typer.echo("the limits fit the inputs; nothing was written")


@app.command()
def operate(
    scenario: Source,
    changes: Set = None,
    out: Annotated[Path | None, typer.Option(help="The folder that it keeps its state in.")] = None,
    host: Annotated[str, typer.Option(help="The address that the page listens on.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(help="The page's port; by default any.", min=0, max=65535)
    ] = 0,
    speed: Annotated[float, typer.Option(help="Run a simulated plant so much faster.")] = 1.0,
    steps: Annotated[int | None, typer.Option(help="End after so many samples.")] = None,
) -> None:
    """Run a loop without end, with a page for its operator. The same command resumes it."""
    from .operation.command import operate

    options: dict[str, Any] = {"host": host, "port": port, "speed": speed, "steps": steps}
    operate(scenario, _overrides(changes, {}), out=out, **options)


@app.command()
def review(folder: Annotated[Path, typer.Argument(help="The folder of pcac operate.")]) -> None:
    """Compare error, time outside limits and input travel under each controller of an operation."""
    from .operation import worth

    typer.echo(worth.review(folder))


@app.command()
def export(
    result: Annotated[Path, typer.Argument(help="The folder of a run.")],
    file: Annotated[Path, typer.Argument(help="A .csv or .mat file to write.")],
    force: Force = False,
) -> None:
    """Export a run's time series."""
    from .result import Result

    Result.load(result).export(file, force)
    typer.echo(printable(f"wrote {file}"))


@app.command()
def identify(
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Text, workbooks, Parquet, .npz, .mat, .lvm, .tdms or .ulg; joined by time."
        ),
    ],
    inputs: Annotated[str, typer.Option(help="Columns, by name or number from 1: A,B.")],
    outputs: Annotated[str, typer.Option(help="Columns, by name or number from 1: C,D.")],
    order: Annotated[
        int | None, typer.Option(help="Of plain least squares; by default all is chosen.")
    ] = None,
    feedthrough: Annotated[bool, typer.Option(help="Fit G_0.")] = True,
    offset: Annotated[bool, typer.Option(help="Fit a constant term.")] = True,
    time: Annotated[str | None, typer.Option(help="The time column, if it is not found.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The text encoding, such as cp1251.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if in doubt.")] = None,
    sheet: Annotated[str | None, typer.Option(help="A workbook's, by name or number.")] = None,
    dt: Annotated[float | None, typer.Option(help="The sample time to resample to.")] = None,
    nonlinear: Annotated[
        bool, typer.Option("--nonlinear", help="Let the model vary with the operating point.")
    ] = False,
    insist: Annotated[
        bool, typer.Option("--insist", help="Give the model even if it is not fit to control by.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print only JSON; save only with --out.")
    ] = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Fit an ARMA model to logged data, and save it for a scenario to start from."""
    from .common.models import SAMPLES, TRIAL
    from .common.output import claim, free_folder
    from .logs.fit import identify as identify_log
    from .logs.trial import write_trial

    reading: dict[str, Any] = {"time": time, "encoding": encoding, "decimal": decimal}
    reading |= {"sheet": sheet, "dt": dt, "feedthrough": feedthrough, "offset": offset}
    reading |= {"nonlinear": nonlinear, "insist": insist}
    with _progress("identifying", lines=True) as progress:
        found = identify_log(files, inputs, outputs, order, progress=progress, **reading)
    out = out or (None if as_json else free_folder(files[0].stem))
    if out is not None:
        found.save(claim(out, [TRIAL, SAMPLES], force), force)
        if found.usable:
            write_trial(found, out)
    then = f"next, control the model in simulation: pcac run {quote(f'{out}/control.toml')}"
    if not found.usable:
        then = "no model was saved; see to the warnings, or give --insist"
    elif found.report["warnings"]:
        then = f"see to the warnings before you trust it; {then}"
    typer.echo(
        json.dumps(found.report) if as_json else f"{found}\n{_saved(out)}\n{printable(then)}"
    )


@app.command()
def codegen(
    source: Annotated[
        str,
        typer.Argument(help="A scenario, a checkpoint, a model, or the folder of a fit or run."),
    ],
    name: Annotated[str, typer.Option(help="Starts the names in the C.")] = "ctl",
    changes: Set = None,
    dt: Annotated[float | None, typer.Option(help="Its sample time in s, if not known.")] = None,
    fmu: Annotated[bool, typer.Option("--fmu", help="Write NAME.fmu in place of the C.")] = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Write a controller as C, with an example, a recorded test and a CMake file; or as an FMU."""
    import pcac

    from . import firmware
    from .common.output import claim, free_folder

    controller, own = firmware.controller_from(source, _overrides(changes, {}))
    if dt and own and controller.model.G.any() and abs(dt / own - 1) > 0.01:
        raise ValueError(f"--dt is {dt:g}, but its model is for {own:g} s; leave it out")
    dt, stem = own if dt is None else dt, Path(source).resolve().stem
    typer.echo(firmware.knowledge(controller))
    if fmu:
        if dt is None:
            raise ValueError(f"{source} does not tell its sample time; give --dt, in seconds")
        out = out or free_folder(f"{stem}-fmu")
        path = out if out.suffix == ".fmu" else out / f"{name}.fmu"
        claim(path.parent, [path.name], force)
        typer.echo(_saved(pcac.generate_fmu(controller, path, dt=dt, name=name)))
        return
    out = out or free_folder(f"{stem}-c")
    paths = pcac.generate_c(controller, out, name, title=Path(source).name, force=force, dt=dt)
    typer.echo(
        "its sample time is not known; give --dt" if dt is None else f"step it every {dt:g} s"
    )
    typer.echo(f"state: {controller.state_bytes:,} bytes; {firmware.code_size(paths[1])}")
    typer.echo(f"{_saved(out)}; {paths[0].name} describes the functions")


@app.command()
def sweep(
    scenario: Source,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="Values to try.")
    ] = None,
    seeds: Annotated[int, typer.Option(help="Runs of each setting.")] = 1,
    steps: Steps = None,
    changes: Set = None,
    workers: Annotated[int | None, typer.Option(help="Local processes.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    out: Out = None,
    force: Force = False,
) -> None:
    """Run a scenario over a grid of settings and seeds. The same command resumes it."""
    from . import sweeps
    from .scenario.loading import load_scenario, parse_value

    loaded = load_scenario(scenario, _overrides(changes, {"steps": steps}))
    grid = {k: list(map(parse_value, split_list(v))) for k, v in _pairs("--vary", vary).items()}
    out = out or Path("results", f"{Path(scenario).stem}-{sweeps.fingerprint(loaded, grid, seeds)}")
    with _progress("sweeping") as progress:
        options: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "progress": progress}
        study = sweeps.sweep(loaded, grid, seeds, out=out, force=force, **options)
    typer.echo(f"{study}{_saved(out)}")


@app.command()
def compare(
    scenario: Source,
    variants: Annotated[Path, typer.Argument(help="A TOML file: a table of changes for each.")],
    seeds: Annotated[int, typer.Option(help="Runs of each variant.")] = 30,
    metric: Annotated[
        list[str] | None, typer.Option(help="A further column: own.py:f, with f(result).")
    ] = None,
    steps: Steps = None,
    changes: Set = None,
    workers: Annotated[int | None, typer.Option(help="Local processes.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    out: Out = None,
    force: Force = False,
) -> None:
    """Run named variants on the same noise, for a table and a figure. It can be resumed."""
    from . import comparison
    from .scenario.loading import load_scenario, read_variants
    from .scenario.own_parts import load_function

    loaded, named = (
        load_scenario(scenario, _overrides(changes, {"steps": steps})),
        read_variants(variants),
    )
    command = json.dumps([scenario, str(variants), steps, changes, seeds]).encode()
    out = out or Path("results", f"{variants.stem}-{zlib.crc32(command):08x}")
    own = {one.rpartition(":")[2]: load_function("--metric", one) for one in metric or []}
    with _progress("comparing") as progress:
        options: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "progress": progress}
        found = comparison.compare(loaded, named, seeds, out, force=force, metrics=own, **options)
    typer.echo(f"{found}{_saved(out)}")


def _report(package: str, names: list[str], out: Path, force: bool, **options: Any) -> None:
    from .common.output import claim

    claim(out, [f"{name}.json" for name in names], force)
    for name in names:
        module = import_module(f"{__package__}.{package}.{name.replace('-', '_')}")
        with _progress(name):
            report = module.measure(**options)
        report.save(out, name)
        typer.echo(report.text)
    typer.echo(_saved(out))


@app.command()
def reproduce(
    what: Annotated[str, typer.Argument(help=f"all, {', '.join(PAPER)}.")],
    out: Out = None,
    quick: Quick = False,
    force: Force = False,
) -> None:
    """Measure published results again: Lai and Bernstein's, and Nguyen's."""
    from pcac import checks

    from .common.output import free_folder

    names = list(PAPER) if checks.choice("what", what, ("all", *PAPER)) == "all" else [what]
    _report("paper", names, out or free_folder("paper"), force, quick=quick)


@app.command()
def bench(
    what: Annotated[str, typer.Argument(help=f"{', '.join(BENCHMARKS)}.")] = "speed",
    seed: Annotated[int, typer.Option(help="For the plants and their noise.", min=0)] = 0,
    out: Out = None,
    quick: Quick = False,
    force: Force = False,
) -> None:
    """Benchmark speed (with worst, generated and loop), growth, a million steps, or PCAC.auto."""
    from pcac import checks

    from .common.output import free_folder

    names = [*BENCHMARKS[:4]] if checks.choice("what", what, BENCHMARKS) == "speed" else [what]
    _report("bench", names, out or free_folder(what), force, quick=quick, seed=seed)


def _fail(message: str, code: int) -> None:
    typer.echo(f"error: {printable(' '.join(message.split()))}", err=True)
    raise SystemExit(code)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Any failure is one line on standard error."""
    if arguments is None:  # this process is ours, and collecting slows its imports and its exit
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        warnings.formatwarning = lambda text, *_, **__: f"note: {printable(str(text))}\n"
    try:
        code = app(arguments, prog_name="pcac", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        code = _INTERRUPTED
    except MemoryError:
        _fail("there is not enough memory; give fewer signals, rows or steps, or a lower order", 1)
    except (ValueError, OSError, ImportError) as error:
        _fail(str(error), 1)
    except Exception as error:
        if hasattr(error, "format_message"):  # a usage error
            _fail(f"{error.format_message()} See pcac --help.", 2)
        _fail(f"{type(error).__name__}: {error}", 1)
    if code == _INTERRUPTED:
        _fail("interrupted", code)
