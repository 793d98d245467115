"""Compiling a module for this processor, and keeping the result for the next start."""

import ctypes
import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Any

import llvmlite
from llvmlite import binding as llvm

from edlmpc_ros.native.from_python import signature, translate

# A model that compiles in fewer seconds than this is not worth a file.
_WORTH_KEEPING = 0.25
_C_TYPES = {"int": ctypes.c_int64, "float": ctypes.c_double, "bool": ctypes.c_bool, "None": None}
_LOCK = threading.Lock()


def cache_folder() -> Path:
    """Return where machine code is kept: in the user's cache, never in the package's folder."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "edlmpc_ros")


class Library:
    """The machine code of a module's text. Only `loops` gain by LLVM's optimiser.

    If there is a `notice`, it is logged before compiling.
    """

    def __init__(self, text: str, loops: bool = False, notice: str = "") -> None:
        cpu, features = _processor()
        recipe = f"{llvmlite.__version__} {cpu} {features} {text}"
        path = cache_folder() / hashlib.sha256(recipe.encode()).hexdigest()[:32]
        with _LOCK:
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu, features, opt=2 if loops else 1, jit=True
            )
            code = _read(path)
            if code is None:
                log = logging.getLogger("edlmpc_ros")
                if notice:
                    log.warning("edlmpc: %s", notice)
                start, code = perf_counter(), _compile(text, machine, loops)
                worth = loops or perf_counter() - start > _WORTH_KEEPING
                if worth and not _write(path, code) and notice:
                    log.warning("edlmpc: cannot write to %s, so every start compiles", path.parent)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def function(self, name: str, result: Any, *arguments: Any) -> Any:
        """Return a function that keeps the interpreter's lock, so its caller never waits for it."""
        function: Any = ctypes.PYFUNCTYPE(result, *arguments)(
            self._engine.get_function_address(name)
        )
        function.library = self
        return function

    def twin(self, function: Callable[..., Any]) -> Any:
        """Return the compiled form of a Python function. It takes a record by its `address`."""
        arguments, result = signature(function)
        types = (_C_TYPES.get(kind, ctypes.c_void_p) for kind in (result, *arguments))
        return self.function(function.__name__, *types)


@cache
def compiled(function: Callable[..., Any]) -> Any:
    """Return the `twin` of one function, in a library of its own."""
    return Library(translate([function]), loops=True).twin(function)


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _compile(text: str, machine: Any, loops: bool) -> bytes:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    if loops:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        # The loops are a few entries long, and say themselves where vectors pay.
        options.loop_vectorization = options.loop_unrolling = options.loop_interleaving = False
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def _read(path: Path) -> "bytes | None":
    """A file that was cut short or spoilt fails its checksum, and is compiled again."""
    with suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return data[32:]
    return None


def _write(path: Path, code: bytes) -> bool:
    with suppress(OSError, ValueError):
        # With no home folder, the path would be relative to wherever the node was started.
        path.relative_to(path.anchor or "/")
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
        return True
    return False
