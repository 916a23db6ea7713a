"""How kernels are compiled, and how their compiled code is kept between processes.

A *kernel* is a function that numba compiles. There are two decorators: `kernel` for one that
Python calls, and `inner_kernel` for one that only other kernels call.

numba would optimise each function and emit its machine code, and then do both again inside every
caller. Here an inner kernel stays LLVM IR, and each `kernel` is optimised once with all that it
calls. So nesting costs little, while each `kernel`, and each set of argument types that it is
called with, costs up to a second or two.
"""

import gc
import hashlib
import multiprocessing
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, update_wrapper
from pathlib import Path
from typing import Any, Literal, TypeVar, overload

import numba
from llvmlite import binding as llvm
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
)

from evtx_gym.support.errors import InputError
from evtx_gym.support.files import digest

Function = TypeVar("Function", bound=Callable[..., Any])
Inlining = Literal["compiled", "never", "source"]

_ROOT = Path(__file__).parents[2]
# A kernel may use functions and constants from these folders, and from any file with kernels.
_SHARED_FOLDERS = ("support", "problem", "core", "solvers")
_PACKAGES = ("evtx_gym", "baselines", "evtx_bench")
_LEAST_FREE_BYTES = 2**26  # numba raises if the disk fills while it saves.

_cache_folders: dict[Any, Path] = {}  # By function. One that cannot be cached has none.


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, allocates: bool) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, allocates: bool = True) -> Any:
    """Compile a function that Python calls.

    Args:
        allocates: Whether it makes new arrays. One that does not runs faster, since its views of
            arrays then need no reference counts.
    """
    if function is None:
        return partial(kernel, allocates=allocates)
    return _compile(function, _nrt=allocates, forceinline=False)


@overload
def inner_kernel(function: Function, /) -> Function: ...
@overload
def inner_kernel(
    *, allocates: bool = ..., inline: Inlining = ...
) -> Callable[[Function], Function]: ...
def inner_kernel(
    function: Any = None, /, *, allocates: bool = False, inline: Inlining = "compiled"
) -> Any:
    """Compile a function that only kernels call. It needs no Python wrapper, so it compiles faster.

    numba's `register_jitable` does the same job, but takes a quarter longer to compile ours.

    Args:
        allocates: Whether it makes new arrays. Such a function is never inlined.
        inline: "compiled" inlines its IR. "never" makes a real call, which suits large work with
            several callers. "source" pastes it in before typing, which compiles slowly but is
            needed to return a record or a view of an array.
    """
    if function is None:
        return partial(inner_kernel, allocates=allocates, inline=inline)
    if inline == "source":
        return numba.njit(inline="always")(function)
    inlined = inline == "compiled" and not allocates
    return _InnerKernel(
        _compile(function, _nrt=allocates, forceinline=inlined, no_cpython_wrapper=True)
    )


class _Reference(numba.types.Type):
    """The type of a pointer to a named tuple, whose fields read as they do on the tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        # The name goes into every symbol, and the target's own has thousands of characters.
        code = hashlib.sha256(f"{target.fields}{target}".encode()).hexdigest()[:16]
        super().__init__(f"reference_to_{target.instance_class.__name__}_{code}")


register_model(_Reference)(models.OpaqueModel)


@intrinsic
def by_reference(_context: Any, fields: Any) -> Any:
    """In compiled code, return a pointer to a named tuple, through which its fields can be read.

    numba passes a tuple of arrays as ten numbers for each array, which is slow to compile and to
    call. The tuple lies on the caller's stack, so the pointer must not outlive that function. A
    field that is a named tuple itself is read as a pointer too.
    """

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return _Reference(fields)(fields), generate


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        kind = dict(zip(reference.target.fields, reference.target, strict=True)).get(name)
        return _Reference(kind) if isinstance(kind, numba.types.NamedTuple) else kind


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    index = reference.target.fields.index(name)
    pointer = builder.bitcast(pointer, context.get_value_type(reference.target).as_pointer())
    field, kind = cgutils.gep_inbounds(builder, pointer, 0, index), reference.target[index]
    if isinstance(kind, numba.types.NamedTuple):
        return builder.bitcast(field, cgutils.voidptr_t)
    return impl_ret_borrowed(context, builder, kind, builder.load(field))


def _compile(function: Any, **options: bool) -> Any:
    """Wrap a function in numba's dispatcher, with a cache on disk wherever one can be kept."""
    if numba.config.DISABLE_JIT:
        return _refuse_to_interpret
    # Serial on purpose: OpenMP threads kill the children that AsyncVectorEnv forks.
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    njit = partial(numba.njit, error_model="numpy", pipeline_class=_Compiler, **options)
    with suppress(RuntimeError, OSError):  # No cache folder is writable, or there is no source.
        # numba's own key is the kernel's file alone, though callees and constants are compiled in.
        # Ours goes into the files' names, so that no half-written cache can point at older code.
        function.__qualname__ += f".{_sources_key(Path(function.__code__.co_filename).parent)}"
        cached = njit(function, cache=True)
        if shutil.disk_usage(cached.stats.cache_path).free >= _LEAST_FREE_BYTES:
            _cache_folders[function] = Path(cached.stats.cache_path)
            return cached
    return njit(function)


@cache
def _sources_key(folder: Path) -> str:
    """The hash under which the kernels of a folder are cached.

    All of ours share one. Even a callee's cache depends on its callers, since it names their types.
    """
    if any(folder.is_relative_to(_ROOT / package) for package in _PACKAGES):
        return _our_sources_key()
    return digest(sorted(folder.glob("*.py")))


@cache
def _our_sources_key() -> str:
    shared = [_ROOT / "evtx_gym" / name for name in _SHARED_FOLDERS]
    paths = (path for package in _PACKAGES for path in sorted((_ROOT / package).rglob("*.py")))
    return digest(
        path
        for path in paths
        if any(map(path.is_relative_to, shared)) or __name__.encode() in path.read_bytes()
    )


def _refuse_to_interpret(*_: Any) -> None:
    raise InputError(
        "evtx-gym cannot run with NUMBA_DISABLE_JIT set: its kernels rely on the records and the "
        "arithmetic of compiled code. Unset it. NUMBA_BOUNDSCHECK=1 with a new NUMBA_CACHE_DIR "
        "finds bad indices, and `.py_func` runs a numba function of your own as Python."
    )


class _InnerKernel:
    """Stands in for an inner kernel, which would crash the process if Python called it."""

    def __init__(self, compiled: Any) -> None:
        self.compiled = compiled
        update_wrapper(self, compiled, updated=())

    def __call__(self, *_: Any, **__: Any) -> None:
        raise TypeError(
            f"Only compiled code can call {self.compiled.__name__}. Call it from a kernel, or "
            "decorate it with `kernel`."
        )


# Compiled code sees the kernel itself, and not its stand-in.
typeof_impl.register(_InnerKernel)(lambda inner, _: numba.typeof(inner.compiled))


class _Compiler(Compiler):
    """numba's compiler, which puts its output into one of the two libraries below."""

    def compile_extra(self, function: Any) -> Any:
        _announce()
        _delete_older_code(function)
        state = self.state
        kind = _InnerLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        # Compiling makes millions of objects. Scanning them for cycles would add a sixth.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _InnerLibrary(JITCodeLibrary):
    """Holds an inner kernel as IR for its callers to link, and emits no machine code for it."""

    def add_ir_module(self, module: Any) -> None:
        """Make each function that is not to be inlined a real call, so that it is emitted once."""
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Shrink numba's verbose IR by a few cheap passes, and drop needless reference counts."""
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._pass_builder())

    def _optimize_final_module(self) -> None:
        """Keep a copy for linking. Nothing uses the functions here, so the one pass drops them."""
        for function in self.get_defined_functions():
            if function.linkage == llvm.Linkage.external:
                function.linkage = llvm.Linkage.linkonce_odr
        self._shared_module = self._final_module.clone()
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._pass_builder())

    def _pass_builder(self) -> Any:
        """LLVM's -O3 without unrolling, which doubles its time and does not help short loops."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        return llvm.create_pass_builder(self.codegen._tm, tuning)


class _KernelLibrary(_InnerLibrary):
    """Holds a kernel with all that it calls, and optimises them together."""

    def _optimize_final_module(self) -> None:
        for function in self.get_defined_functions():
            if function.linkage == llvm.Linkage.external:
                if function.name.startswith("_ZN7cpython"):  # The wrapper is long, and has no loop.
                    function.add_function_attribute("optnone")
            elif function.name.startswith("_ZN"):  # LLVM may now drop its unused arguments.
                function.linkage = llvm.Linkage.internal
        builder = self._pass_builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


def _delete_older_code(function: Any) -> None:
    """Delete what was cached for this function's module under another hash of the sources."""
    if folder := _cache_folders.get(function):
        source = Path(function.__code__.co_filename)
        with suppress(OSError):
            for path in folder.glob(f"{source.stem}.*.nb[ic]"):
                if _sources_key(source.parent) not in path.name:
                    path.unlink(missing_ok=True)


@cache
def _announce() -> None:
    """Say once, on a terminal, why the program pauses."""
    if sys.stderr and sys.stderr.isatty() and multiprocessing.parent_process() is None:
        print("evtx-gym is compiling for this machine, as it does on first use...", file=sys.stderr)
