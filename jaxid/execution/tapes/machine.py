"""The machine that runs any tape, one instruction after another."""

from functools import cache

from jaxid.execution.tapes.native import HEAD, Runner, runner
from jaxid.execution.tapes.routines import ASK, CELLS, CODES, ENDED, JUMP, PAUSED, WIDTH, loop

_DISPATCH = f"""
{HEAD}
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
  %test = load i64, ptr %base.from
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


def _fields() -> str:
    lines = [
        f"%field{i}.at = getelementptr i32, ptr %row, i64 {i}\n"
        f"%field{i}.short = load i32, ptr %field{i}.at\n"
        f"%field{i} = sext i32 %field{i}.short to i64"
        for i in range(WIDTH)
    ]
    for i, operand in enumerate(CELLS, 1):
        lines.append(f"%base.{operand} = getelementptr i64, ptr %memory, i64 %field{2 * i}")
        lines.append(f"%table.{operand} = getelementptr i32, ptr %tables, i64 %field{2 * i + 1}")
    return "\n".join(lines)


def _text() -> str:
    cases = " ".join(f"i64 {code}, label %{name}" for name, code in CODES.items())
    operands = [(f"%base.{cell}", f"%table.{cell}") for cell in CELLS]
    loops = (loop(name, code, "fetch", "%field1", operands) for name, code in CODES.items())
    dispatch = _DISPATCH.replace("FIELDS", _fields()).replace("CASES", cases)
    return "\n".join([dispatch, *(f"{text}\nbr label %done" for text in loops), "}"])


@cache
def machine() -> Runner | None:
    """None where no machine code can be made."""
    return runner("machine", _text)
