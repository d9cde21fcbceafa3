"""Private parts of numba that save time. Without them kernels still work, more slowly."""

from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, codegen, compiler
from numba.core.registry import cpu_target

_LIBRARY: Any = getattr(codegen, "JITCodeLibrary", object)
_LAST_PASSES = ("_optimize_final_module", "_finalize_final_module")
_NEEDLESS = {"WithLifting", "InlineClosureLikes", "InlineInlinables", "InlineOverloads"}
_NEEDLESS |= {"NopythonRewrites", "DeadBranchPrune", "RewriteSemanticConstants", "LiteralUnroll"}


class _Stage(_LIBRARY):
    """Code that is optimised once. numba does so twice, for reference counts that kernels lack."""

    def _optimize_final_module(self) -> None:
        try:
            passes, builder = self._codegen._module_pass_manager()  # noqa: SLF001
        except (TypeError, ValueError):  # numba has changed
            super()._optimize_final_module()
        else:
            passes.run(self._final_module, builder)


class _Unfinished(_LIBRARY):
    """Code that is only ever linked into a stage, which is optimised and assembled as a whole."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Lean(compiler.CompilerBase):
    """numba's passes, without those for what no kernel has: closures, arrays and `with`."""

    def define_pipelines(self) -> list[Any]:
        if self.state.library is None and hasattr(codegen.JITCPUCodegen, "_module_pass_manager"):
            self.state.library = _Stage(
                self.state.targetctx.codegen(), self.state.func_id.func_name
            )
            self.state.library.enable_object_caching()
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [one for one in passes.passes if one[0].__name__ not in _NEEDLESS]
        passes.finalize()
        return [passes]


def for_entry() -> dict[str, Any]:
    """Return options for a function that Python calls."""
    plain = {"no_cfunc_wrapper": True} if hasattr(cpu_target.options, "no_cfunc_wrapper") else {}
    return plain | {"pipeline_class": _Lean}


def from_read_only_cache(function: Any, signature: Any, options: dict[str, Any]) -> Any:
    """Return a dispatcher loaded from the cache beside the source, or None if that lacks it.

    numba passes over a cache that it cannot write to, however good it is.
    """
    with suppress(AttributeError, LookupError, OSError, RuntimeError, TypeError):
        in_tree = (
            getattr(caching, "InTreeCacheLocator", None) or vars(caching)["_InTreeCacheLocator"]
        )
        locator = type("Locator", (in_tree,), {"ensure_cache_path": lambda self: None})
        finder = type("Finder", (caching.CompileResultCacheImpl,), {"_locator_classes": [locator]})

        class ReadOnly(caching.FunctionCache):
            _impl_class = finder

            def load_overload(self, *key: Any) -> Any:
                if (found := super().load_overload(*key)) is None:
                    raise LookupError
                return found

        dispatcher = numba.njit(**options)(function)
        vars(dispatcher)["_cache"] = ReadOnly(function)
        dispatcher.compile(signature)
        return dispatcher
    return None


def compile_for_linking(function: Any, signature: Any, options: dict[str, Any]) -> Any:
    """Compile a function that only kernels call, and return numba's result."""
    if all(hasattr(_LIBRARY, name) for name in _LAST_PASSES):
        with suppress(AttributeError, KeyError, TypeError):  # numba has changed
            return _compile_unfinished(function, signature, options)
    return numba.njit(signature, **options)(function).overloads[signature.args]


def _compile_unfinished(function: Any, signature: Any, options: dict[str, Any]) -> Any:
    flags, typing, target = compiler.Flags(), cpu_target.typing_context, cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, options | {"nopython": True})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.noalias = bool(options.get("fastmath"))  # as `vectorized` promises
    library = _Unfinished(target.codegen(), function.__name__)
    parts = function, signature.args, signature.return_type, flags
    return compiler.compile_extra(typing, target, *parts, {}, library, pipeline_class=_Lean)
