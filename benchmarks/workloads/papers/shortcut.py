"""FalconFS's VFS shortcut: an open through the kernel module, and through the plain mount."""

from pathlib import Path

from benchmarks.plan import Plan, Results, record
from benchmarks.systems import guest

DEPTHS = (1, 2, 4, 8, 16)


def row_of(depth: int, measure: str) -> str:
    return f"open at depth {depth}, {measure}"


def opens_by_depth(folder: Path, plan: Plan, results: Results) -> None:
    kernel = guest.Kernel.unpacked("6.12")
    program = Path(__file__).with_name("opens_in_guest.py")
    initrd = guest.pack(folder, kernel, program)
    opens = plan.files // 1000
    samples = guest.run(kernel, initrd, arguments=[plan.repetitions, opens, *DEPTHS])
    for depth, measure, column, value in samples:
        record(results, row_of(depth, measure), column, value)
