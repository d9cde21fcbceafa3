"""From the compiled layer to C, and from that to an FMU."""

from .fmu import generate_fmu
from .generate import generate_c

__all__ = ["generate_c", "generate_fmu"]
