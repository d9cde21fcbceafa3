"""How kernels are compiled, linked and called.

A `stage` is compiled on its own, together with the kernels under it, and is cached on disk.
Other stages call it through a slot that holds its address, so each is compiled once.
"""

import ctypes
import gc
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import ConcreteTemplate
from numba.extending import lower_builtin, typeof_impl

from .cache import Seal, digest
from .helpers import share_work
from .lowering import numba_type
from .memory import Struct, View, check_array, kind_of
from .shortcuts import compile_for_linking, for_entry, from_read_only_cache

_Function = TypeVar("_Function", bound=Callable[..., Any])
COMPILING = not numba.config.DISABLE_JIT
_NO_CACHE = "there is nowhere to keep them, so set NUMBA_CACHE_DIR to a folder that it may write to"


class _Notice(event.Listener):
    """Explains the wait of a first start."""

    said, cached = False, True

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Watch for compiling, and pause the collector, which would spend a sixth of its time."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            with event.install_listener("numba:compile", self):
                yield
        finally:
            if collecting:
                gc.enable()

    def on_start(self, _: Any) -> None:
        if not self.said and sys.stderr is not None:
            then = "they are then cached" if self.cached else _NO_CACHE
            message = f"pcac: compiling its kernels, which takes up to a minute; {then}"
            print(message, file=sys.stderr, flush=True)
        self.said = True

    def on_end(self, _: Any) -> None:
        pass


_NOTICE = _Notice()


def _compile(function: Any, source: Path, signature: Any, options: dict[str, Any]) -> Any:
    """Return a dispatcher: from a sound cache if there is one, and cached if that is possible."""
    name, beside = f"{source.stem}.{function.__name__}", source.with_name("__pycache__")
    read_only = not os.access(beside, os.W_OK) and Seal(str(beside), name).intact()
    if read_only and (dispatcher := from_read_only_cache(function, signature, options)):
        return dispatcher
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        seal = Seal(dispatcher.stats.cache_path, name)
        if not seal.intact():
            seal.discard()
        dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            seal.close()
    except (RuntimeError, OSError):  # nowhere to keep a cache
        _NOTICE.cached = False
        dispatcher = numba.njit(**options)(function)
        dispatcher.compile(signature)
    return dispatcher


class Kernel:
    """A function of the compiled layer. Its annotations are its one signature."""

    def __init__(self, function: Any, is_stage: bool = False, **options: Any) -> None:
        update_wrapper(self, function)
        self.function, self.is_stage = function, is_stage
        self.parameters = {k: kind_of(v) for k, v in inspect.get_annotations(function).items()}
        self.result = self.parameters.pop("return")
        self._structs, self._was_compiled = set(filter(_is_struct, self.parameters.values())), False
        self._options = {"error_model": "numpy", **options}
        self._symbol = f"{function.__module__}.{function.__name__}"

    def __reduce__(self) -> str:
        return self.function.__name__

    def __call__(self, *args: Any) -> Any:
        """Run it, checking the arguments. `bind` is faster."""
        if COMPILING:
            self.check(args)
        return self._ready(*args)

    def check(self, args: tuple[Any, ...]) -> None:
        """Refuse leading arguments that compiled code would misread."""
        for (name, kind), value in zip(self.parameters.items(), args, strict=False):
            if isinstance(kind, View):
                check_array(name, value, kind)
            elif _is_struct(kind) and type(value) is not kind:
                raise TypeError(f"{name} must be a {kind}")

    @cached_property
    def _ready(self) -> Callable[..., Any]:
        return self.load(None)

    @cached_property
    def calls(self) -> dict[str, "Kernel"]:
        """The kernels that this one names. A field of the same name counts too, harmlessly."""
        names = self.function.__globals__
        found = (name for name in self.function.__code__.co_names if name in names)
        kernels = {name: names[name] for name in found if isinstance(names[name], Kernel)}
        return {name: callee for name, callee in kernels.items() if callee is not self}

    @cached_property
    def stages(self) -> list["Kernel"]:
        """The stages that this kernel calls, itself or through the kernels under it."""
        found = (s for one in self.calls.values() for s in ([one] if one.is_stage else one.stages))
        return list(dict.fromkeys(found))

    def needs(self, structs: set[type] | None, found: dict["Kernel", None]) -> list["Kernel"]:
        """Add the stages that it can reach to those `found`, callees first, and then itself.

        A stage cannot be reached if it takes a kind of struct that is not among `structs`.
        """
        for callee in self.stages:
            if callee not in found and callee.is_reachable(structs):
                callee.needs(structs, found)
        found[self] = None
        return list(found)

    def load(self, structs: set[type] | None) -> Callable[..., Any]:
        """Return the entry point, once every stage that it can reach is ready."""
        if not COMPILING:
            return self.function
        if missing := [one for one in self.needs(structs, {}) if "_entry" not in vars(one)]:
            with _NOTICE.listening():
                share_work(missing, lambda: _NOTICE.cached)
        return self._entry

    def build(self) -> bool:
        """Make this one's own entry point; return whether that took compiling."""
        return self._entry is not None and self._was_compiled

    def is_reachable(self, structs: set[type] | None) -> bool:
        """Tell whether every kind of struct that it takes is among these."""
        return structs is None or self._structs <= structs

    @cached_property
    def below(self) -> set[str]:
        """The names of all kernels that this one calls, however indirectly."""
        return set(self.calls).union(*(callee.below for callee in self.calls.values()))

    def load_with(self, structs: set[type], stand_ins: dict[str, Any]) -> Callable[..., Any]:
        """Like `load`, but the way down to the kernels that are stood in for runs in Python."""
        if not stand_ins or self.below.isdisjoint(stand_ins):
            return self.load(structs) if self.is_reachable(structs) else self
        calls = {
            k: v.load_with(structs, stand_ins) for k, v in self.calls.items() if k not in stand_ins
        }
        return _copy(self.function, calls | stand_ins)

    @cached_property
    def in_python(self) -> Callable[..., Any]:
        """The same function, with no compiled code under it."""
        return _copy(self.function, {name: one.in_python for name, one in self.calls.items()})

    @cached_property
    def _signature(self) -> Any:
        return numba_type(self.result)(*map(numba_type, self.parameters.values()))

    @cached_property
    def slot(self) -> ctypes.c_void_p:
        """Where its callers find its address. They need it even if it stays empty."""
        slot = ctypes.c_void_p()
        binding.add_symbol(self._symbol, ctypes.addressof(slot))
        return slot

    @cached_property
    def _entry(self) -> Callable[..., Any]:
        """Compile a form that Python and other stages can call, or fetch it from the cache."""
        function, source = _copy(self.function, {}), Path(self.function.__code__.co_filename)
        function.__qualname__ += f"-{digest(source):08x}"  # it names the cache files
        options = self._options | for_entry() | {"nogil": True}
        self._slots = [callee.slot for callee in self.stages]
        with global_compiler_lock:
            dispatcher = _compile(function, source, self._signature, options)
        self._was_compiled = bool(dispatcher.stats.cache_misses)
        self._compiled = compiled = dispatcher.overloads[self._signature.args]
        name = compiled.fndesc.llvm_func_name
        self.slot.value = compiled.library.get_pointer_to_function(name)
        return compiled.entry_point

    @cached_property
    def _linkable(self) -> Any:
        """Compile a form that becomes part of the stages that use it."""
        return compile_for_linking(self.function, self._signature, self._options)

    def _emit_call(self, context: Any, builder: Any, call: Any, args: Any) -> Any:
        if self.is_stage:
            pointer = context.call_conv.get_function_type(call.return_type, call.args).as_pointer()
            slot = builder.module.globals.get(self._symbol)
            callee = builder.load(slot or ir.GlobalVariable(builder.module, pointer, self._symbol))
        else:
            context.add_linking_libs([self._linkable.library])
            callee = context.declare_function(builder.module, self._linkable.fndesc)
        # No kernel raises, so the status is not looked at.
        return context.call_conv.call_function(builder, callee, call.return_type, call.args, args)[
            1
        ]

    @cached_property
    def type_in_numba(self) -> Any:
        """The type of this kernel's name in another kernel."""
        lower_builtin(self, *self._signature.args)(lambda *args: self._emit_call(*args))
        template = type("Call", (ConcreteTemplate,), {"key": self, "cases": [self._signature]})
        return numba.types.Function(template)


typeof_impl.register(Kernel)(lambda kernel, context: kernel.type_in_numba)


def _is_struct(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Struct)


def _copy(function: Any, replaced: dict[str, Any]) -> Any:
    return FunctionType(function.__code__, function.__globals__ | replaced, function.__name__)


def stage(function: _Function) -> _Function:
    """Compile on its own, with strict IEEE arithmetic."""
    return cast(_Function, Kernel(function, is_stage=True))


def kernel(function: _Function) -> _Function:
    """Compile into the stages that call it, with strict IEEE arithmetic."""
    return cast(_Function, Kernel(function))


def vectorized(function: _Function) -> _Function:
    """Compile an inner loop whose sums may be reordered; NaN and infinity keep their meaning.

    What it writes through one argument, it must not touch through another.
    """
    return cast(_Function, Kernel(function, fastmath={"reassoc", "contract"}, forceinline=True))


def in_python(function: _Function) -> _Function:
    """Return a kernel as plain Python, for a small one that is not worth compiling."""
    return cast(_Function, cast(Kernel, function).in_python)


class _Bound(partial[Any]):
    source: Kernel
    stand_ins: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _bind_again, (self.source, self.args, self.stand_ins)  # so that all are copied


def _bind_again(function: Any, args: tuple[Any, ...], stand_ins: dict[str, Any]) -> Any:
    return bind(function, *args, **stand_ins)


def prepare(function: Any, *absent: type) -> None:
    """Compile at once all that a kernel reaches without those structs, so that helpers share it."""
    every = {kind for one in function.needs(None, {}) for kind in one.parameters.values()}
    function.load(every - set(absent))


def bind(function: Any, *args: Any, **stand_ins: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel now and fix its leading arguments. Later arguments are not checked.

    `stand_ins` are Python functions to call in place of the kernels so named.
    """
    function.check(args)
    structs = {type(part) for arg in args if isinstance(arg, Struct) for part in arg.parts()}
    bound = _Bound(function.load_with(structs, stand_ins), *args)
    bound.source, bound.stand_ins = function, stand_ins
    return bound
