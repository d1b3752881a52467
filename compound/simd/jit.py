"""numba's settings and the cache of compiled code, in one place.

`kernel` marks a function that Python calls; it is cached on disk. `step` and `inline` mark functions that only
compiled code calls. None of them can allocate: with no reference counting, passing an array costs nothing.
`allocating_kernel` lifts that limit.
"""

import functools
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import filelock
import numba
import platformdirs
from llvmlite import binding
from numba.core import caching, codegen, compiler
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (compound[\w.]*) import", re.MULTILINE)
# Infinity and NaN are real values here, so of the fast-math flags only fused multiply-add is on.
_SETTINGS = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}


@functools.cache
def _cache_root() -> Path:
    """The first folder that can be written."""
    for folder in (os.environ.get("COMPOUND_CACHE_DIR"), platformdirs.user_cache_dir("compound")):
        if folder:
            try:
                Path(folder).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return Path(folder)
    return Path(tempfile.mkdtemp(prefix="compound-"))


@functools.cache
def _read(source: Path) -> tuple[bytes, list[Path]]:
    """A file's digest, and the files of ours from which it imports."""
    text = source.read_bytes()
    modules = (_ROOT.joinpath(*name.decode().split(".")) for name in _IMPORT.findall(text))
    files = [path / "__init__.py" if path.is_dir() else path.with_suffix(".py") for path in modules]
    return hashlib.sha256(text).digest(), files


@functools.cache
def _cache_folder(source: Path) -> Path:
    """A folder keyed on all the code that kernels in `source` may call: what it imports, directly or not.

    numba alone would keep stale code when a callee in another file changes.
    """
    digest, files = hashlib.sha256(numba.__version__.encode()), [source]
    for file in files:
        own, imported = _read(file)
        digest.update(own)
        files += [other for other in dict.fromkeys(imported) if other not in files]
    return _cache_root() / f"{source.stem}-{digest.hexdigest()[:16]}"


class _Locator(caching._CacheLocator):
    def __init__(self, function: Any, source: str) -> None:
        self._py_file = source
        self._line = function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return str(_cache_folder(Path(self._py_file)))

    def get_source_stamp(self) -> int:
        return 0  # the folder's name is the stamp

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Any, source: str) -> "_Locator":
        return cls(function, source)


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


@functools.cache
def _announce() -> None:
    print("Compiling solver code for this machine, in under a minute. It is kept for later runs.", file=sys.stderr)


class _Cache(caching.FunctionCache):
    _impl_class = _Storage

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _announce()
        return compiled


class _KernelLibrary(codegen.JITCodeLibrary):
    """A kernel with its steps as private functions. LLVM may then drop the arguments that they do not use, which are
    most of the words that describe an array."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        super()._optimize_final_module()


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _cached(function: Function, allocates: bool) -> Function:
    dispatcher = numba.njit(_nrt=allocates, pipeline_class=_KernelCompiler, **_SETTINGS)(function)
    dispatcher._cache = _Cache(function)
    load_or_compile = dispatcher.compile
    folder = Path(dispatcher._cache.cache_path)

    def compile_once(signature: Any) -> Any:
        """Of several processes, one compiles; the others wait, then load its result."""
        folder.mkdir(parents=True, exist_ok=True)
        with global_compiler_lock, filelock.FileLock(folder / "lock", is_singleton=True):
            return load_or_compile(signature)

    dispatcher.compile = compile_once
    return dispatcher


def kernel(function: Function) -> Function:
    return _cached(function, allocates=False)


def allocating_kernel(function: Function) -> Function:
    return _cached(function, allocates=True)


class _UnfinishedLibrary(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel, and is optimised and turned into machine code there.

    numba would do both again at every level of the call tree, which takes several times as long in all.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """numba asks for this to attach a Python environment to the machine code, of which there is none."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _StepCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _UnfinishedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_STEP_SETTINGS = {**_SETTINGS, "_nrt": False, "no_cpython_wrapper": True, "pipeline_class": _StepCompiler}


def step(function: Function) -> Function:
    # Left unset, the flag would be inherited from the first caller, and every call would become a copy.
    return numba.njit(forceinline=False, **_STEP_SETTINGS)(function)


def inline(function: Function) -> Function:
    return numba.njit(forceinline=True, **_STEP_SETTINGS)(function)
