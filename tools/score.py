"""Score versions of `PCAC.auto` on the same plants and seeds, against the first of them.

    python tools/score.py HEAD .                           the last commit, and the working tree
    python tools/score.py . .:contest.SURE=0.2             a constant changed
    python tools/score.py . .:probe.grow=off --only batch

A version is a git revision or a dot, and then any settings, with commas between them. A kernel that
is `off` does nothing and returns zero; given a number, it returns that. Settings need no compiling.

A figure over all plants hides a rule that serves one of them, so also compare plant by plant, on 50
seeds or more. Some rules cover for each other, so switch those off together.
"""

import argparse
import hashlib
import io
import json
import multiprocessing
import os
import runpy
import subprocess
import sys
import tarfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from dials import with_dials

ROOT = Path(__file__).parents[1]
_RESAMPLINGS, _CLEAR = 400, 2.0  # a difference of so many times its noise is marked
_UNBOUNDED = 1e6  # stands for an infinite figure
Rows = list[dict[str, float]]


def _sources(revision: str) -> dict[Path, bytes]:
    if revision == ".":
        files = (f for f in ROOT.glob("pcac/**/*") if f.is_file() and "__pycache__" not in f.parts)
        return {file.relative_to(ROOT): file.read_bytes() for file in files}
    done = subprocess.run(["git", "archive", revision, "pcac"], cwd=ROOT, stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(f"{revision} is no revision; give one, or a dot for the working tree")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        files = (member for member in archive if member.isfile())
        return {Path(file.name): archive.extractfile(file).read() for file in files}


def prepare(revision: str, store: Path) -> tuple[Path, str]:
    """Return the folder of a version's copy, and its digest. Unchanged files stay compiled."""
    folder, digest = store / ("tree" if revision == "." else revision), hashlib.sha256()
    for path, source in sorted(with_dials(_sources(revision)).items()):
        digest.update(source)
        if not (folder / path).is_file() or (folder / path).read_bytes() != source:
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(source)
    return folder, digest.hexdigest()


def read_settings(text: str, folder: Path) -> dict[str, float]:
    """Return the dials that a version sets."""
    known, settings = json.loads((folder / "pcac/_dials.json").read_text()), {}
    for name, _, value in (part.partition("=") for part in text.split(",") if part):
        if name not in known:
            near = get_close_matches(name, known, cutoff=0.3)
            sys.exit(f"{name} is no constant or kernel of auto; the nearest are {', '.join(near)}")
        settings[name] = 0.0 if value == "off" else float(value)
    return settings


@cache
def _situations(file: Path) -> dict[str, Any]:
    return runpy.run_path(str(file))["SITUATIONS"]


def _enter(folder: Path) -> None:
    sys.path[:0] = [str(folder), str(ROOT)]
    warnings.simplefilter("ignore")


def _compile() -> None:
    import pcac

    pcac.PCAC.auto(1, -1, 1)


def _run(file: Path, name: str, settings: dict[str, float], case: Any, seed: int) -> Any:
    from pcac._dials import turn

    turn(settings)
    return {key: float(value) for key, value in _situations(file)[name][0](case, seed).items()}


def _statistics(values: np.ndarray, is_share: bool) -> dict[str, np.ndarray]:
    if is_share:
        return {"%": 100 * values.mean(axis=-1)}
    return {"median": np.median(values, axis=-1), "90%": np.quantile(values, 0.9, axis=-1)}


def compare(name: str, versions: list[Rows]) -> list[str]:
    """Return a line for each figure: the first version's, and each other's difference from it.

    The noise is that difference's standard deviation when the runs are drawn again, in pairs.
    """
    lines, count = [], len(versions[0])
    drawn = np.random.default_rng(0).integers(count, size=(_RESAMPLINGS, count))
    for figure in versions[0][0]:
        values = np.array([[row[figure] for row in rows] for rows in versions])
        values = np.nan_to_num(values, nan=_UNBOUNDED, posinf=_UNBOUNDED)
        is_share = bool(np.isin(values, (0, 1)).all())
        again = _statistics(values[:, drawn], is_share)
        for kind, (first, *others) in _statistics(values, is_share).items():
            line = f"{name:28}{figure + ' ' + kind:24}{first:8.3g}"
            for value, draws in zip(others, again[kind][1:], strict=True):
                noise = np.std(draws - again[kind][0])
                mark = "*" if abs(value - first) > _CLEAR * noise else ""
                line += f" | {value:8.3g} {f'{value - first:+.2g} ± {noise:.1g} {mark}':18}"
            lines.append(line.rstrip())
    return lines


class Version:
    """Runs one version in processes of its own, and keeps its figures for the next comparison."""

    pools: dict[Path, ProcessPoolExecutor] = {}  # noqa: RUF012

    def __init__(self, text: str, store: Path) -> None:
        revision, _, settings = text.partition(":")
        (self.folder, self.digest), self.store = prepare(revision, store), store
        self.settings = read_settings(settings, self.folder)

    def _pool(self) -> ProcessPoolExecutor:
        if self.folder not in self.pools:
            context = multiprocessing.get_context("spawn")
            self.pools[self.folder] = ProcessPoolExecutor(None, context, _enter, (self.folder,))
            self.pools[self.folder].submit(_compile).result()
        return self.pools[self.folder]

    def rows(self, file: Path, name: str, first_seed: int, rounds: int) -> Rows:
        """Return the figures of each case of a situation, with a new seed in each round."""
        benches = [one.read_bytes() for one in sorted(ROOT.glob("experiments/bench/*.py"))]
        asked = self.digest, self.settings, file.read_bytes(), benches, name, first_seed, rounds
        kept = self.store / f"{hashlib.sha256(repr(asked).encode()).hexdigest()[:20]}.json"
        if not kept.is_file():
            cases = enumerate(rounds * list(_situations(file)[name][1]), first_seed)
            runs = [self._pool().submit(_run, file, name, self.settings, c, s) for s, c in cases]
            kept.write_text(json.dumps([run.result() for run in runs]))
        return json.loads(kept.read_text())


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("versions", nargs="+")
    parser.add_argument("--only", nargs="+", default=[""], help="words in the situations' names")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--rounds", type=int, default=1, help="seeds for each plant")
    parser.add_argument("--situations", type=Path, default=ROOT / "tools/situations.py")
    parser.add_argument("--store", type=Path, default=ROOT / "build/score")
    given = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    versions = [Version(text, given.store) for text in given.versions]
    print(" | ".join(given.versions))
    for name in _situations(given.situations):
        if any(word in name for word in given.only):
            rows = [one.rows(given.situations, name, given.seed, given.rounds) for one in versions]
            print(*compare(name, rows), sep="\n", flush=True)
    for pool in Version.pools.values():
        pool.shutdown()


if __name__ == "__main__":
    main()
