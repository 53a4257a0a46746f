"""What each instruction of a tape does to one entry, in LLVM's language.

Memory is a row of 8-byte cells, each a double or a 64-bit integer; a Boolean is 0 or 1. An
instruction is ten integers: a code, a count, and the base and the table of four operands. It does

    for e in range(count):  memory[d[e]] = f(memory[a[e]], memory[b[e]], memory[c[e]])

in that order, where a[e] is a's base plus entry e of its table. Three codes do something else:
`JUMP` goes to the instruction `count` if a is 0, `ASK` stops with `count` for the host to act on,
and `END` stops for good.
"""

import re
from functools import cache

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

# What the cells of d, a, b and c are called.
CELLS = "to", "from", "second", "third"

FROM_LIBM = [f for f in (*_FUNCTIONS.values(), *_PAIRED_FUNCTIONS.values()) if "." not in f]
DECLARATIONS = "\n".join(
    [
        *(f"declare double @{f}(double)" for f in _FUNCTIONS.values()),
        *(f"declare double @{f}(double, double)" for f in _PAIRED_FUNCTIONS.values()),
        *(f"declare i64 @llvm.s{k}.i64(i64, i64)" for k in ("max", "min")),
        *(f"declare i{k} @llvm.fptosi.sat.i{k}.f64(double)" for k in (32, 64)),
    ]
)


@cache
def for_one_entry(code: int) -> str:
    """From the loads to the store. Each name that it makes or is given ends in {0}."""
    routine = list(_ROUTINES.values())[code - JUMP - 1].strip()
    loads = (
        f"%{name} = load {kind}, ptr %{cell}"
        for cell, whole, real in zip(CELLS[1:], "abc", "xyw", strict=True)
        for name, kind in ((whole, "i64"), (real, "double"))
        if re.search(rf"%{name}\b", routine)
    )
    store = f"store i64 %r, ptr {'%shifted' if '%shifted' in routine else '%to'}"
    return re.sub(r"%\w+", r"\g<0>.{0}", "\n".join([*loads, routine, store]))


def loop(name: str, code: int, before: str, count: str, operands: list[tuple[str, str]]) -> str:
    """A block that goes through at least one entry, and the head of the block after it.

    Each operand is a pointer to its base, and one to its table.
    """
    lines = [f"{name}:", f"%e.{name} = phi i64 [0, %{before}], [%following.{name}, %{name}]"]
    for cell, (base, table) in zip(CELLS, operands, strict=True):
        lines += [
            f"%{cell}.entry.{name} = getelementptr i32, ptr {table}, i64 %e.{name}",
            f"%{cell}.offset.{name} = load i32, ptr %{cell}.entry.{name}",
            f"%{cell}.{name} = getelementptr i64, ptr {base}, i32 %{cell}.offset.{name}",
        ]
    lines += [
        for_one_entry(code).format(name),
        f"%following.{name} = add i64 %e.{name}, 1",
        f"%going.{name} = icmp slt i64 %following.{name}, {count}",
        f"br i1 %going.{name}, label %{name}, label %{name}.done",
        f"{name}.done:",
    ]
    return "\n".join(lines)
