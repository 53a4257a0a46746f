"""Machine code from LLVM's language, by llvmlite."""

import ctypes
from collections.abc import Callable
from typing import Any

from jaxid.execution import cache as disk
from jaxid.execution.tapes.routines import DECLARATIONS, FROM_LIBM

# Takes the addresses of a tape's instructions and tables, of the memory and of the state. That
# holds the next instruction, the work done so far, and the work at which to pause.
Runner = Callable[[int, int, int, int], int]

HEAD = "define i64 @run(ptr %tape, ptr %tables, ptr noalias %memory, ptr noalias %state) noinline {"

# As XLA does, take denormal numbers for 0. A decaying state would stay among them, where some x86
# processors are a hundred times as slow.
_FLUSHING = """
define i64 @flushing(ptr %tape, ptr %tables, ptr %memory, ptr %state) {
  %before = alloca i32
  %during = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %before)
  %mode = load i32, ptr %before
  %flush = or i32 %mode, u0x8040
  store i32 %flush, ptr %during
  call void @llvm.x86.sse.ldmxcsr(ptr %during)
  %stop = call i64 @run(ptr %tape, ptr %tables, ptr %memory, ptr %state)
  call void @llvm.x86.sse.ldmxcsr(ptr %before)
  ret i64 %stop
}
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
"""


def runner(key: str, text: Callable[[], str]) -> Runner | None:
    """From the text of `run`, unless its code is kept under this key. None if none can be made."""
    try:
        from llvmlite import binding as llvm

        llvm.check_jit_execution()
    except (ImportError, OSError):
        return None
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = llvm.Target.from_triple(llvm.get_process_triple())
    target, flushes = processor.create_target_machine(opt=1, jit=True), "x86_64" in processor.triple
    compiler = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)
    if not all(map(llvm.address_of_symbol, FROM_LIBM)):
        return None
    key += f" {llvm.llvm_version_info}"
    if (code := disk.read(key)) is None:
        module = llvm.parse_assembly(
            "\n".join([text(), DECLARATIONS, _FLUSHING if flushes else ""])
        )
        module.triple, module.data_layout = processor.triple, str(target.target_data)
        disk.write(key, code := target.emit_object(module))
    compiler.add_object_file(llvm.ObjectFileRef.from_data(code))
    compiler.finalize_object()
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4)
    run: Any = signature(compiler.get_function_address("flushing" if flushes else "run"))
    run.compiler = compiler  # which owns the code
    return run
