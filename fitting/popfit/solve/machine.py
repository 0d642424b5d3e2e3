"""Lane programs as machine code for this processor, through the LLVM that Numba brings."""

import ctypes
import hashlib
import threading
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm

from popfit.progress import track
from popfit.solve import cache as disk
from popfit.solve.lanes import ENTRY_POINT, Program
from popfit.solve.processor import features, processor

_lock = threading.Lock()


@dataclass(frozen=True)
class Kernel:
    rows: int
    address: int
    run: Any  # run(address of the array, number of blocks); releases the GIL
    engine: Any  # owns the code


def compile_program(program: Program, label: str = "") -> Kernel:
    """`label` names the work in a progress line, should it not be in the cache."""
    text = program.text()
    with _lock:
        name = hashlib.sha256(f"{processor()}{text}".encode()).hexdigest()[:32] + ".o"
        machine = _target_machine()
        code = disk.fetch(name)
        if code is None:
            with track(f"Compiling {label}") if label else nullcontext():
                module = llvm.parse_assembly(text)
                module.triple, module.data_layout = machine.triple, str(machine.target_data)
                code = machine.emit_object(module)
            disk.keep(name, code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address(ENTRY_POINT)
    run = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(address)
    return Kernel(program.rows, address, run, engine)


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    # The relocation and code models are those that Numba's own JIT uses.
    return target.create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=features(),
        opt=2,
        reloc="static" if target.name.startswith("x86") else "default",
        codemodel="jitdefault",
        jit=True,
    )
