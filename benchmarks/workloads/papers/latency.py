"""FalconFS's figure 11: the latency of each operation, for one caller on idle servers."""

from benchmarks.driver import KIB, Entrant
from benchmarks.workloads.comparison import Comparison

SUFFIX = ", one caller"


def one_caller(comparison: Comparison) -> None:
    entrants = [entrant for entrant in comparison.named if not entrant.batched]
    for repetition, entrant in comparison.plan.turns(entrants):
        _each_operation(comparison, entrant, f"alone-{repetition}")


def _each_operation(comparison: Comparison, entrant: Entrant, name: str) -> None:
    """Each phase has a new client, and works on what an earlier one has made."""
    calls = comparison.plan.files // 40

    def phase(row: str, work: str, size: int = 0, **more: int) -> int:
        files = comparison.scratch(entrant, f"{name}-{size}", size, directories=1)
        return comparison.measure(row + SUFFIX, entrant, files, work=work, threads=1, **more)

    made = phase("create", "write", prepare=1, count=2 * calls)
    phase("stat", "stat", count=made)
    phase("unlink", "unlink", count=made // 2)
    phase("rename", "rename", first=made // 2, count=made // 2)
    directories = phase("mkdir", "mkdir", first=made, count=calls)
    phase("rmdir", "rmdir", first=made, count=directories)
    written = phase("write 64 KiB", "write", 64 * KIB, prepare=1, count=calls)
    phase("read 64 KiB", "read", 64 * KIB, count=written)
