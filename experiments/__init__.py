"""Closed-loop runs, studies, identification from logs, the paper's results and benchmarks."""

import lazy_loader

# Each name of the stub is imported at its first use, so that a command loads only what it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
