"""Private parts of numba that save time. `pyproject.toml` allows only a tested version."""

from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, codegen, compiler
from numba.core.registry import cpu_target

_NEEDLESS = {"WithLifting", "InlineClosureLikes", "InlineInlinables", "InlineOverloads"}
_NEEDLESS |= {"NopythonRewrites", "DeadBranchPrune", "RewriteSemanticConstants", "LiteralUnroll"}


class _Stage(codegen.JITCodeLibrary):
    """Code that is optimised once. numba does so twice, for reference counts that kernels lack."""

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()  # noqa: SLF001
        passes.run(self._final_module, builder)


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only ever linked into a stage, which is optimised and assembled as a whole."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Lean(compiler.CompilerBase):
    """numba's passes, without those for what no kernel has: closures, arrays and `with`."""

    def define_pipelines(self) -> list[Any]:
        if self.state.library is None:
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
    return {"no_cfunc_wrapper": True, "pipeline_class": _Lean}


def from_read_only_cache(function: Any, signature: Any, options: dict[str, Any]) -> Any:
    """Return a dispatcher loaded from the cache beside the source, or None if that lacks it.

    numba passes over a cache that it cannot write to, however good it is.
    """
    with suppress(LookupError, OSError):
        in_tree = caching.InTreeCacheLocator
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
    flags, typing, target = compiler.Flags(), cpu_target.typing_context, cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, options | {"nopython": True})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.noalias = bool(options.get("fastmath"))  # as `vectorized` promises
    library = _Unfinished(target.codegen(), function.__name__)
    parts = function, signature.args, signature.return_type, flags
    return compiler.compile_extra(typing, target, *parts, {}, library, pipeline_class=_Lean)
