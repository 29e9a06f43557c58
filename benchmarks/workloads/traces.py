"""Traces for the balancers: generated ones, and a compile that is recorded through the mount."""

import json
import random
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.systems.local import BINARY, KestrelFS

EPOCHS = 5
Event = tuple[str, str]
# Gives the events of one step of an epoch.
Workload = Callable[[random.Random, int], Iterator[Event]]


def _zipf(chance: random.Random, count: int) -> int:
    return chance.choices(range(count), [1 / rank for rank in range(1, count + 1)])[0]


def skewed_reads(chance: random.Random, epoch: int) -> Iterator[Event]:
    """Loaders open a sample's annotation with each of its frames, ten levels down."""
    scene = chance.randrange(60)
    directory = f"/data/v2/fleet/{scene % 4}/2026/{scene % 12}/drive/{scene}/camera"
    yield "stat", f"{directory}/meta.json"
    yield "read", f"{directory}/meta.json"
    yield "read", f"{directory}/{scene}-{_zipf(chance, 100)}.jpg"


def shifting_writes(chance: random.Random, epoch: int) -> Iterator[Event]:
    """Jobs rewrite a file of the same name. Half of them give way to new ones in each epoch."""
    job = 10 * epoch + chance.randrange(20)
    name = "metrics.json" if chance.random() < 0.8 else f"step-{job}-{chance.randrange(1000)}"
    yield "write", f"/runs/{job}/{name}"


def training_epoch(chance: random.Random, epoch: int) -> Iterator[Event]:
    sample = chance.randrange(10_000)
    yield "read", f"/train/{sample % 100}/{sample}.jpg"


def _polling(chance: random.Random, epoch: int) -> Iterator[Event]:
    queue = f"/queues/{(number := _zipf(chance, 50)) % 5}/{number}"
    yield "list", queue
    yield "stat", f"{queue}/task-{chance.randrange(8)}"


def _web(chance: random.Random, epoch: int) -> Iterator[Event]:
    page = f"/sites/{chance.randrange(8)}/pages/{_zipf(chance, 12)}"
    yield "read", f"{page}/index.html"
    if chance.random() < 0.5:
        yield "read", f"{page}/{chance.randrange(40)}.png"


def _logs(chance: random.Random, epoch: int) -> Iterator[Event]:
    host = f"/hosts/{(number := (3 * epoch + _zipf(chance, 30))) % 3}/{number}"
    yield ("write", f"{host}/status") if chance.random() < 0.3 else ("stat", f"{host}/lock")


def _scan(chance: random.Random, epoch: int) -> Iterator[Event]:
    part = chance.randrange(3000)
    yield "stat", f"/tables/{part % 6}/{part % 48}/part-{part}"


# The learned policy sees only these.
FOR_TRAINING: dict[str, Workload] = {"polling": _polling, "web": _web, "logs": _logs, "scan": _scan}


def generate(path: Path, workload: Workload, epoch_length: int) -> Path:
    chance = random.Random(1)
    lines = [json.dumps({"kestrelfs_trace": 1})]
    for epoch in range(EPOCHS):
        events: list[Event] = []
        while len(events) < epoch_length:
            events += workload(chance, epoch)
        lines += (json.dumps({"op": op, "path": name}) for op, name in events[:epoch_length])
    path.write_text("\n".join(lines) + "\n")
    return path


def _write_project(top: Path, modules: int) -> None:
    (top / "include").mkdir(parents=True)
    for header in range(20):
        (top / f"include/base{header}.h").write_text(f"int base{header}(void);\n")
    includes = "".join(f"#include <base{header}.h>\n" for header in range(20))
    for number in range(modules):
        module = top / f"src/module{number}"
        module.mkdir(parents=True)
        (module / "config.h").write_text(includes)
        (module / "Makefile").write_text(
            "lib.a: $(patsubst %.c,%.o,$(wildcard *.c))\n\tar rc $@ $^\n"
            "%.o: %.c config.h\n\tcc -I. -I../../include -MD -c $<\n"
        )
        for name in ("main", "util", f"part{number}"):
            (module / f"{name}.c").write_text(f'#include "config.h"\nint {name}_{number};\n')
    (top / "Makefile").write_text(
        "all: $(addsuffix .made,$(wildcard src/*))\n%.made:\n\t$(MAKE) -C $*\n"
    )


def record_compile(folder: Path, modules: int) -> Path:
    """make and cc on a generated C project, in which each module has files of the same names."""
    system, trace = KestrelFS(folder / "compiled"), folder / "compile.trace"
    system.start()
    try:
        with system.client("mount") as target:
            top = Path(target.removeprefix("posix:")) / "project"
            _write_project(top, modules)
            command: list[str | Path] = [BINARY, "trace", "record", trace, "--addr", system.address]
            with subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            ) as recorder:
                try:
                    assert recorder.stderr is not None
                    recorder.stderr.readline()
                    subprocess.run(["make", "-s", "-j2", "-C", top], check=True)
                finally:
                    recorder.terminate()
    finally:
        system.stop()
    return trace
