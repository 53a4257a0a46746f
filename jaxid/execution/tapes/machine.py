"""The machine that runs every tape. LLVM makes it once in a process, from the text below.

Its memory is a row of 8-byte cells, each a double or a 64-bit integer; a Boolean is 0 or 1. An
instruction is ten integers: a code, a count, and the base and the table of four operands. It does

    for e in range(count):  memory[d[e]] = f(memory[a[e]], memory[b[e]], memory[c[e]])

in that order, where a[e] is a's base plus entry e of its table. Three codes do something else:
`JUMP` goes to the instruction `count` if a is 0, `ASK` stops with `count` for the host to act on,
and `END` stops for good.
"""

import ctypes
import re
from collections.abc import Callable
from functools import cache

from jaxid.execution import cache as disk

WIDTH = 10  # of an instruction

# What a run returns, if not the count of an `ASK`. It pauses so that Ctrl-C is heard.
ENDED, PAUSED = -1, -2

_ORDERS = "lt", "le", "gt", "ge"
_FUNCTIONS = {
    **{name: f"llvm.{name}.f64" for name in ("sqrt", "floor", "ceil")},
    **{name: name for name in ("exp", "expm1", "log", "log2", "log1p", "sin", "cos", "tanh")},
    "abs": "llvm.fabs.f64",
}
_PAIRED_FUNCTIONS = {"max": "llvm.maximum.f64", "min": "llvm.minimum.f64", "pow": "pow"}


def _real(*lines: str) -> str:
    """The last line makes the double %z."""
    return "\n".join([*lines, "%r = bitcast double %z to i64"])


def _flag(*lines: str) -> str:
    """The last line makes the bit %z."""
    return "\n".join([*lines, "%r = zext i1 %z to i64"])


def _divided(how: str, by_zero: str, by_minus_one: str) -> str:
    """The processor would trap on these two divisors. The results are XLA's."""
    return f"""
        %zero = icmp eq i64 %b, 0
        %minus = icmp eq i64 %b, -1
        %trap = or i1 %zero, %minus
        %safe = select i1 %trap, i64 1, i64 %b
        %plain = {how} i64 %a, %safe
        %negated = sub i64 0, %a
        %some = select i1 %minus, i64 {by_minus_one}, i64 %plain
        %r = select i1 %zero, i64 {by_zero}, i64 %some"""


# Each makes the cell %r from %a, %b and %c, which as doubles are %x, %y and %w. It goes to %to, or
# to %shifted if there is one. That of a primitive has its name, after "f" or "i" for the type.
_ROUTINES = {
    "copy": "%r = add i64 %a, 0",
    "read": "%at = getelementptr i64, ptr %from, i64 %b\n%r = load i64, ptr %at",
    "write": "%r = add i64 %a, 0\n%shifted = getelementptr i64, ptr %to, i64 %b",
    "add_to": _real(
        "%shifted = getelementptr i64, ptr %to, i64 %b",
        "%old = load double, ptr %shifted",
        "%z = fadd double %old, %x",
    ),
    "outside": _flag("%z = icmp ugt i64 %a, %b"),
    "offset": """
        %least = call i64 @llvm.smax.i64(i64 %a, i64 0)
        %held = call i64 @llvm.smin.i64(i64 %least, i64 %b)
        %r = mul i64 %held, %c""",
    "choose": "%yes = icmp ne i64 %a, 0\n%r = select i1 %yes, i64 %c, i64 %b",
    "accumulate": _real("%product = fmul double %x, %y", "%z = fadd double %product, %w"),
    "to_double": _real("%z = sitofp i64 %a to double"),
    "to_int64": "%r = call i64 @llvm.fptosi.sat.i64.f64(double %x)",
    "to_int32": "%z = call i32 @llvm.fptosi.sat.i32.f64(double %x)\n%r = sext i32 %z to i64",
    "wrap": "%z = trunc i64 %a to i32\n%r = sext i32 %z to i64",
    "fneg": _real("%z = fneg double %x"),
    "fis_finite": _flag("%gap = fsub double %x, %x", "%z = fcmp oeq double %gap, 0.0"),
    **{f"f{k}": _real(f"%z = f{k} double %x, %y") for k in ("add", "sub", "mul", "div")},
    **{f"f{k}": _real(f"%z = call double @{f}(double %x)") for k, f in _FUNCTIONS.items()},
    **{
        f"f{k}": _real(f"%z = call double @{f}(double %x, double %y)")
        for k, f in _PAIRED_FUNCTIONS.items()
    },
    **{f"f{k}": _flag(f"%z = fcmp o{k} double %x, %y") for k in (*_ORDERS, "eq")},
    "fne": _flag("%z = fcmp une double %x, %y"),
    **{f"i{k}": f"%r = {k} i64 %a, %b" for k in ("add", "sub", "mul", "and", "or", "xor")},
    **{f"i{k}": f"%r = call i64 @llvm.s{k}.i64(i64 %a, i64 %b)" for k in ("max", "min")},
    **{f"i{k}": _flag(f"%z = icmp s{k} i64 %a, %b") for k in _ORDERS},
    **{f"i{k}": _flag(f"%z = icmp {k} i64 %a, %b") for k in ("eq", "ne")},
    "idiv": _divided("sdiv", "-1", "%negated"),
    "irem": _divided("srem", "%a", "0"),
}

END, ASK, JUMP = range(3)
CODES = {name: code for code, name in enumerate(_ROUTINES, JUMP + 1)}

# `state` holds the next instruction, the work done so far, and the work at which to pause.
_DISPATCH = f"""
define i64 @run(ptr %tape, ptr %tables, ptr noalias %memory, ptr noalias %state) noinline {{
entry:
  %first = load i64, ptr %state
  %work.at = getelementptr i64, ptr %state, i64 1
  %pause.at = getelementptr i64, ptr %state, i64 2
  br label %fetch
fetch:
  %here = phi i64 [%first, %entry], [%next, %done], [%target, %jump]
  %next = add i64 %here, 1
  %row = getelementptr [{WIDTH} x i32], ptr %tape, i64 %here
  FIELDS
  switch i64 %field0, label %end [i64 {ASK}, label %ask  i64 {JUMP}, label %jump  CASES]
done:
  %work = load i64, ptr %work.at
  %more = add i64 %work, %field1
  store i64 %more, ptr %work.at
  br label %fetch
jump:
  %test = load i64, ptr %base.a
  %taken = icmp eq i64 %test, 0
  %target = select i1 %taken, i64 %field1, i64 %next
  %so.far = load i64, ptr %work.at
  %pause = load i64, ptr %pause.at
  %tired = icmp sgt i64 %so.far, %pause
  br i1 %tired, label %rest, label %fetch
rest:
  store i64 %target, ptr %state
  ret i64 {PAUSED}
ask:
  store i64 %next, ptr %state
  ret i64 %field1
end:
  ret i64 {ENDED}
"""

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

_OPERANDS = {"d": "to", "a": "from", "b": "second", "c": "third"}


def _fields() -> str:
    lines = [
        f"%field{i}.at = getelementptr i32, ptr %row, i64 {i}\n"
        f"%field{i}.short = load i32, ptr %field{i}.at\n"
        f"%field{i} = sext i32 %field{i}.short to i64"
        for i in range(WIDTH)
    ]
    for i, operand in enumerate(_OPERANDS, 1):
        lines.append(f"%base.{operand} = getelementptr i64, ptr %memory, i64 %field{2 * i}")
        lines.append(f"%table.{operand} = getelementptr i32, ptr %tables, i64 %field{2 * i + 1}")
    return "\n".join(lines)


def _loop(name: str, routine: str) -> str:
    """Its count is at least 1. LLVM drops the operands that the routine does not read."""
    lines = [f"{name}:", f"%e = phi i64 [0, %fetch], [%following, %{name}]"]
    for operand, cell in _OPERANDS.items():
        lines += [
            f"%{cell}.entry = getelementptr i32, ptr %table.{operand}, i64 %e",
            f"%{cell}.offset = load i32, ptr %{cell}.entry",
            f"%{cell} = getelementptr i64, ptr %base.{operand}, i32 %{cell}.offset",
        ]
    for cell, whole, real in zip(("from", "second", "third"), "abc", "xyw", strict=True):
        lines += [f"%{whole} = load i64, ptr %{cell}", f"%{real} = bitcast i64 %{whole} to double"]
    lines += [
        *routine.strip().splitlines(),
        f"store i64 %r, ptr {'%shifted' if '%shifted' in routine else '%to'}",
        "%following = add i64 %e, 1",
        "%going = icmp slt i64 %following, %field1",
        f"br i1 %going, label %{name}, label %done",
    ]
    own = {line.split()[0] for line in lines if " = " in line}
    return re.sub(r"%[\w.]+", lambda m: f"{m[0]}.{name}" if m[0] in own else m[0], "\n".join(lines))


def _text() -> str:
    cases = " ".join(f"i64 {code}, label %{name}" for name, code in CODES.items())
    return "\n".join(
        [
            _DISPATCH.replace("FIELDS", _fields()).replace("CASES", cases),
            *(_loop(name, routine) for name, routine in _ROUTINES.items()),
            "}",
            *(f"declare double @{f}(double)" for f in _FUNCTIONS.values()),
            *(f"declare double @{f}(double, double)" for f in _PAIRED_FUNCTIONS.values()),
            *(f"declare i64 @llvm.s{k}.i64(i64, i64)" for k in ("max", "min")),
            *(f"declare i{k} @llvm.fptosi.sat.i{k}.f64(double)" for k in (32, 64)),
        ]
    )


@cache
def machine() -> Callable[[int, int, int, int], int] | None:
    """Takes the addresses of tape, tables, memory and state. None where no code can be made."""
    try:
        from llvmlite import binding as llvm

        llvm.check_jit_execution()
    except (ImportError, OSError):
        return None
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = llvm.Target.from_triple(llvm.get_process_triple())
    target = processor.create_target_machine(opt=1, jit=True)
    text, entry = _text(), "run"
    if processor.triple.startswith("x86_64"):
        text, entry = text + _FLUSHING, "flushing"
    compiler = llvm.create_mcjit_compiler(llvm.parse_assembly(text), target)
    from_libm = (f for f in (*_FUNCTIONS.values(), *_PAIRED_FUNCTIONS.values()) if "." not in f)
    if not all(map(llvm.address_of_symbol, from_libm)):
        return None
    key = f"machine {llvm.llvm_version_info}"
    compiler.set_object_cache(lambda _, code: disk.write(key, code), lambda _: disk.read(key))
    compiler.finalize_object()
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4)
    run = signature(compiler.get_function_address(entry))
    compiler.detach()  # so that the code lasts as long as the process
    return run
