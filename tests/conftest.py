import os
import signal

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# A shell's background job ignores these, and the tests that send them would fail or never end.
signal.signal(signal.SIGINT, signal.default_int_handler)
for name in {"SIGQUIT", "SIGHUP"} & signal.Signals.__members__.keys():
    signal.signal(signal.Signals[name], signal.SIG_DFL)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Run every test in an empty folder of its own."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


def pytest_configure(config):
    """Compile once, before the workers start, and not in the middle of a test."""
    if not hasattr(config, "workerinput"):
        import pcac

        pcac.PCAC.auto(1, -1, 1)
        pcac.PCAC(pcac.Identifier(1, 1, 1, forgetting="f-test"), pcac.MPC(2))
    else:  # which test first needs a new kernel is chance, so that notice is no part of its output
        from pcac._jit import kernels

        kernels._NOTICE.said = True
