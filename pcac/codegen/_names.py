"""What things are called in C."""

import re

from .._jit import Kernel
from .._jit.memory import Kind, View

_SCALARS: dict[Kind, str] = {None: "void", int: "int64_t", float: "double", bool: "bool"}
_VIEWS = {1: "Vector", 2: "Matrix", 3: "Stack"}
# Legal in Python, but taken in C or C++.
_TAKEN = re.compile(
    "auto|case|char|const|default|delete|do|double|enum|extern|goto|inline|long|new|operator|"
    "private|public|register|restrict|short|signed|sizeof|static|struct|switch|template|this|"
    "typedef|union|unsigned|void|volatile|exp|log|pow|sqrt|fabs|floor|square"
)
# A header with one of these names would hide that of C, of POSIX, or one that they include.
SYSTEM_HEADERS = re.compile(
    "assert|complex|ctype|errno|fenv|float|inttypes|iso646|limits|locale|math|setjmp|signal|"
    "std(align|arg|atomic|bit|bool|ckdint|def|int|io|lib|noreturn)|string|tgmath|threads|time|"
    "uchar|wchar|wctype|aio|alloca|cpio|dirent|dlfcn|endian|fcntl|features|fmtmsg|fnmatch|ftw|"
    "getopt|glob|grp|iconv|ieeefp|langinfo|libgen|malloc|memory|monetary|mqueue|netdb|newlib|"
    "nl_types|poll|pthread|pwd|reent|regex|sched|search|semaphore|spawn|strings|syslog|tar|"
    "termios|ulimit|unistd|utime|utmpx|wordexp|corecrt|io|process|sal|vcruntime|windows",
    re.IGNORECASE,  # as file names are on Windows and macOS
)


def c_name(name: str) -> str:
    """Return the name of a variable or a field."""
    return f"{name}_" if _TAKEN.fullmatch(name) else name


def function_name(kernel: Kernel) -> str:
    """Return a kernel's name, after that of its file, and of its layer if that is not the first."""
    path = kernel.function.__module__.split(".")
    layer = path[1:2] if path[1] in ("auto", "supervision") else []
    return "_".join(part.lstrip("_") for part in (*layer, path[-1], kernel.function.__name__))


def type_name(kind: Kind) -> str:
    """Return a type's own name: that of a scalar, a view or a struct."""
    if isinstance(kind, View):
        if kind.item is float:
            return _VIEWS[kind.ndim]
        return "Integers" if kind.item is int else f"{kind.item.__name__}List"
    return _SCALARS.get(kind) or kind.__name__  # type: ignore[union-attr]


def is_struct(kind: Kind) -> bool:
    """Tell whether values of this kind are pointers to a struct."""
    return isinstance(kind, type) and kind not in _SCALARS


def declare(kind: Kind, name: str, prefix: str = "") -> str:
    """Return a declaration; `prefix` goes before the names of our own types."""
    own = prefix * (kind not in _SCALARS)
    return f"{own}{type_name(kind)} {'*' * is_struct(kind)}{name}"
