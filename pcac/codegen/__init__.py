"""From the compiled layer to C."""

from .generate import generate_c

__all__ = ["generate_c"]
