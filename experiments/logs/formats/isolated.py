"""Runs a reader in a process of its own, since a damaged file can crash compiled code."""

import subprocess
import sys
from pathlib import Path

_SECONDS = 300
# The reader is loaded by its path, so that the child need not import the whole package.
_CHILD = """
import runpy, sys
try:
    import resource
    resource.setrlimit(resource.RLIMIT_DATA, (2**33, 2**33))
except (ImportError, ValueError, OSError):
    pass
try:
    sys.stdout.buffer.write(runpy.run_path(sys.argv[1])["convert"](*sys.argv[2:]))
except Exception as error:
    print(f"\\n{error or type(error).__name__}", file=sys.stderr)
    sys.exit(3)
"""


def convert(script: str, path: Path, *arguments: str, advice: str) -> bytes:
    """Return what ``convert(path, *arguments)`` returns, in a script beside this file."""
    command = [sys.executable, "-P", "-X", "utf8", "-c", _CHILD]
    command += [str(Path(__file__).with_name(script)), str(path), *arguments]
    try:
        done = subprocess.run(command, capture_output=True, timeout=_SECONDS, check=False)
    except subprocess.TimeoutExpired:
        raise ValueError(f"{path.name} was not read in {_SECONDS} s; {advice}") from None
    if done.returncode == 0:
        return done.stdout
    said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
    reason = said if done.returncode == 3 else "it is damaged or too large, and crashed its reader"
    raise ValueError(f"{path.name} cannot be read ({reason}); {advice}")
