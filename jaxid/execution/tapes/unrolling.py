"""Machine code for one tape, with its short instructions written out entry by entry.

It does the machine's arithmetic in the machine's order, so no digit depends on which of them ran.
"""

import hashlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxid.execution.tapes.native import HEAD, Runner, runner
from jaxid.execution.tapes.routines import ASK, CELLS, END, ENDED, JUMP, PAUSED, for_one_entry, loop

# An instruction with more entries stays a loop. LLVM takes a tenth of a second for so many in all.
_SHORT, _MOST_ENTRIES = 24, 4000


def unrolled(instructions: np.ndarray, tables: np.ndarray) -> Runner | None:
    """None if that would take too long."""
    counts = instructions[instructions[:, 0] > JUMP, 1]
    if np.where(counts <= _SHORT, counts, _SHORT // 4).sum() > _MOST_ENTRIES:
        return None
    key = hashlib.sha256(instructions.tobytes() + tables.tobytes()).hexdigest()
    return runner(f"unrolled {key}", partial(_text, instructions.tolist(), tables))


def _text(rows: list[list[int]], tables: np.ndarray) -> str:
    """A run can start at any block. Each adds its work to the state as it ends."""
    starts = {0, *(row[1] for row in rows if row[0] == JUMP)}
    starts |= {here + 1 for here, row in enumerate(rows) if row[0] in (JUMP, ASK)}
    cases = " ".join(f"i64 {start}, label %block{start}" for start in sorted(starts))
    lines = [
        HEAD,
        "%work = getelementptr i64, ptr %state, i64 1",
        "%pause = getelementptr i64, ptr %state, i64 2",
        "%first = load i64, ptr %state",
        f"switch i64 %first, label %block0 [{cases}]",
    ]
    work = 0
    for here, row in enumerate(rows):
        lines += [f"block{here}:"] if here in starts else []
        if row[0] > JUMP:
            lines += _entries(here, row, tables)
            work += row[1]
        if row[0] <= JUMP or here + 1 in starts:
            lines += _end_of_block(here, row, work)
            work = 0
    return "\n".join([*lines, "}"])


def _entries(here: int, row: list[int], tables: np.ndarray) -> Iterator[str]:
    code, count, operands = row[0], row[1], list(zip(CELLS, row[2::2], row[3::2], strict=True))
    if count > _SHORT:
        yield f"br label %before{here}\nbefore{here}:"
        for cell, base, table in operands:
            yield f"%{cell}.base{here} = getelementptr i64, ptr %memory, i64 {base}"
            yield f"%{cell}.table{here} = getelementptr i32, ptr %tables, i64 {table}"
        yield f"br label %loop{here}"
        pointers = [(f"%{cell}.base{here}", f"%{cell}.table{here}") for cell in CELLS]
        yield loop(f"loop{here}", code, f"before{here}", str(count), pointers)
        return
    routine = for_one_entry(code)
    used = [(cell, base, table) for cell, base, table in operands if f"%{cell}." in routine]
    for e in range(count):
        for cell, base, table in used:
            place = base + tables.item(table + e)
            yield f"%{cell}.{here}.{e} = getelementptr i64, ptr %memory, i64 {place}"
        yield routine.format(f"{here}.{e}")


def _end_of_block(here: int, row: list[int], work: int) -> Iterator[str]:
    code, count = row[:2]
    yield f"""
        %less{here} = load i64, ptr %work
        %more{here} = add i64 %less{here}, {work}
        store i64 %more{here}, ptr %work"""
    if code == END:
        yield f"ret i64 {ENDED}"
    elif code == ASK:
        yield f"store i64 {here + 1}, ptr %state\nret i64 {count}"
    elif code == JUMP:
        yield f"""
            %cell{here} = getelementptr i64, ptr %memory, i64 {row[4]}
            %test{here} = load i64, ptr %cell{here}
            %taken{here} = icmp eq i64 %test{here}, 0
            br i1 %taken{here}, label %jump{here}, label %block{here + 1}
        jump{here}:
            %limit{here} = load i64, ptr %pause
            %tired{here} = icmp sgt i64 %more{here}, %limit{here}
            br i1 %tired{here}, label %rest{here}, label %block{count}
        rest{here}:
            store i64 {count}, ptr %state
            ret i64 {PAUSED}"""
    else:
        yield f"br label %block{here + 1}"
