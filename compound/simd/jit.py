"""numba's settings and the cache of compiled code, in one place.

`kernel` marks a function that Python calls. `step` and `inline` mark functions that only compiled code calls. None of
them can allocate: with no reference counting, passing an array costs nothing. `allocating_kernel` lifts that limit.

A kernel is kept on disk as machine code. A step is kept as LLVM's code, for every kernel that calls it.
"""

import copy
import functools
import hashlib
import itertools
import os
import re
import secrets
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
from numba.core import bytecode, caching, codegen, compiler, lowering
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (compound[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
# Infinity and NaN are real values here, so of the fast-math flags only fused multiply-add is on.
_SETTINGS = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
# numba tells functions of one name apart by a serial number. Steps from several processes meet in one kernel, so each
# process counts from a start of its own.
bytecode.FunctionIdentity._unique_ids = itertools.count(secrets.randbits(48))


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
    files = []
    for module, names in _IMPORT.findall(text):
        path = _ROOT.joinpath(*module.decode().split("."))
        if path.is_dir():  # the names may be its modules
            wanted = ("__init__", *re.findall(r"\w+", names.decode()))
            files += [file for name in wanted if (file := path / f"{name}.py").exists()]
        else:
            files.append(path.with_suffix(".py"))
    return hashlib.sha256(text).digest(), files


@functools.cache
def _cache_folder(source: Path) -> Path:
    """A folder keyed on all the code that functions in `source` may call: what it imports, directly or not.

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


def _compiled(function: Function, cache: type, **settings: Any) -> Function:
    dispatcher = numba.njit(**_SETTINGS, **settings)(function)
    load_or_compile = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        """Of several processes, one compiles; the others wait, then load its result.

        Locks are taken in the order of the imports, which have no circle, so two processes never wait for each other.
        """
        with global_compiler_lock:
            if signature in dispatcher.overloads:
                return load_or_compile(signature)
            dispatcher._cache = cache(function)
            folder = Path(dispatcher._cache.cache_path)
            folder.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(folder / "lock", is_singleton=True):
                return load_or_compile(signature)

    dispatcher.compile = compile_once
    return dispatcher


class _KernelStorage(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


@functools.cache
def _announce() -> None:
    print("Compiling solver code for this machine, in under a minute. It is kept for later runs.", file=sys.stderr)


class _KernelCache(caching.FunctionCache):
    _impl_class = _KernelStorage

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


def kernel(function: Function) -> Function:
    return _compiled(function, _KernelCache, pipeline_class=_KernelCompiler, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    return _compiled(function, _KernelCache, pipeline_class=_KernelCompiler, _nrt=True)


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

    def bitcode(self) -> bytes:
        return self._get_module_for_linking().as_bitcode()

    def restore(self, bitcode: bytes) -> None:
        self._shared_module = binding.parse_bitcode(bitcode)
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """numba asks for this to attach a Python environment to the machine code, of which there is none."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _StepCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _UnfinishedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _StepStorage(_KernelStorage):
    def reduce(self, compiled: Any) -> Any:
        description = copy.copy(compiled.fndesc)
        description.typemap = description.calltypes = None  # a caller needs neither, and they may not pickle
        return compiled.library.bitcode(), description, compiled.signature

    def rebuild(self, context: Any, stored: Any) -> Any:
        bitcode, description, signature = stored
        library = _UnfinishedLibrary(context.codegen(), description.qualname)
        library.restore(bitcode)
        return compiler.compile_result(
            typing_context=context.typing_context,
            target_context=context,
            entry_point=context.get_executable(library, description, lowering.Environment.from_fndesc(description)),
            library=library,
            signature=signature,
            fndesc=description,
            objectmode=False,
        )


class _StepCache(caching.FunctionCache):
    _impl_class = _StepStorage

    def _index_key(self, signature: Any, _: Any) -> Any:
        """LLVM's code serves every processor of one architecture."""
        return signature, binding.get_process_triple()


_STEP_SETTINGS = {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": _StepCompiler}


def step(function: Function) -> Function:
    # Left unset, the flag would be inherited from the first caller, and every call would become a copy.
    return _compiled(function, _StepCache, forceinline=False, **_STEP_SETTINGS)


def inline(function: Function) -> Function:
    return _compiled(function, _StepCache, forceinline=True, **_STEP_SETTINGS)
