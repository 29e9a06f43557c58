"""The workloads that every system runs."""

import os
from collections.abc import Sequence
from pathlib import Path

from benchmarks.driver import KIB, MIB, SINGLE_THREADS, Entrant, Settings, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.local import LocalDisk

DISK = "disk"
MEDIAN, P99 = ", median ms", ", p99 ms"
ACCELERATOR_FILES_PER_SECOND = 400 / 0.224
# More than any system makes within the time limit.
PLENTY = 10_000_000


def size_name(size: int) -> str:
    return f"{size // MIB} MiB" if size >= MIB else f"{size // KIB} KiB"


def wide_directory(plan: Plan) -> Settings:
    count = plan.files * (1 if plan.quick else 5)
    return {"root": "/wide", "layout": "private", "directories": 1, "files": count, "bytes": 0}


def long_listing_rate(entrant: Entrant, files: Settings) -> float:
    return int(files["files"]) / entrant.time_command(["ls", "-l"], f"{files['root']}/task-0")


def make_cold(entrant: Entrant) -> None:
    entrant.system.drop_caches()
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


class Comparison:
    def __init__(self, entrants: Sequence[Entrant], plan: Plan, results: Results) -> None:
        self._everyone = entrants
        self.named = [entrant for entrant in entrants if entrant.client != "tcp"]
        self._single = [entrant for entrant in self.named if not entrant.batched]
        self.plan = plan
        self.results = results
        self._filled: set[int | str] = set()

    def data_set(self, size: int, per_directory: int = 100) -> Settings:
        """Makes the set once on each system, and reads every byte of it back, which warms it."""
        # All the systems' copies must fit the page cache together.
        files = min(self.plan.files, self.plan.files * 56 * KIB // size)
        files -= files % per_directory
        settings = tree(f"/set-{size}-{per_directory}", files, size, per_directory)
        if settings["root"] not in self._filled:
            self._filled.add(settings["root"])
            self._fill(settings, self._everyone)
        return settings

    @staticmethod
    def _fill(settings: Settings, entrants: Sequence[Entrant]) -> None:
        # One way in for each copy: the first that is listed.
        owners = {(e.system, e.client == "tcp"): e for e in entrants[::-1]}.values()
        for entrant in owners:
            entrant.fill(settings)
        for entrant in owners:
            entrant.run(settings, work="read", every_byte=1)

    def race(
        self, row: str, entrants: Sequence[Entrant], settings: Settings, **more: int | str
    ) -> None:
        for _, entrant in self.plan.turns(entrants):
            self.measure(row, entrant, settings, limit_ms=self.plan.limit_ms, **more)

    def measure(self, row: str, entrant: Entrant, settings: Settings, **more: int | str) -> int:
        """Records a phase's rate and the latency of its calls, and returns how many it did."""
        if isinstance(entrant.system, LocalDisk) and more["work"] in ("read", "stat"):
            # Some virtual machines drop idle pages, which would flatter every ratio to this one.
            entrant.run(settings, **(more | {"limit_ms": 3_600_000, "second_epoch": 0}))
        result = entrant.run(settings, latency=1, **more)
        record(self.results, row, entrant.name, result["count"] / result["seconds"])
        record(self.results, row + MEDIAN, entrant.name, 1000 * result["median"])
        record(self.results, row + P99, entrant.name, 1000 * result["p99"])
        return int(result["count"])

    def reads(self) -> None:
        for size in (
            [4 * KIB, 112 * KIB] if self.plan.quick else [4 * KIB, 16 * KIB, 112 * KIB, MIB]
        ):
            data = self.data_set(size)
            self.race(f"read {size_name(size)}", self._everyone, data, work="read", shuffle=1)
        data = self.data_set(112 * KIB)
        self.race("read 112 KiB, in directory bursts", self.named, data, work="read")
        self.race("stat, random", self.named, self.data_set(4 * KIB), work="stat", shuffle=1)

    def small_directories(self) -> None:
        data = self.data_set(16 * KIB, per_directory=10)
        self.race("read 16 KiB, ten to a directory", self.named, data, work="read", shuffle=1)
        self.race("label 16 KiB", self.named, data, work="label")

    def training(self) -> None:
        data = self.data_set(112 * KIB)
        for _, entrant in self.plan.turns(self.named):
            record(self.results, "accelerators", entrant.name, self._most_busy(entrant, data))

    def _most_busy(self, entrant: Entrant, data: Settings) -> int:
        """The most accelerators that stay 90% busy, searching from what the read rate suggests."""
        limit_ms = max(self.plan.limit_ms, 900)

        def keeps_up(count: int) -> bool:
            settings = {**data, "work": "train", "shuffle": 1, "limit_ms": limit_ms}
            return entrant.run(settings, accelerators=count)["busy"] >= 0.9

        rate = entrant.rate(data, work="read", shuffle=1, limit_ms=limit_ms // 2)
        probe = max(1, round(rate / ACCELERATOR_FILES_PER_SECOND))
        step = max(1, probe // 8)
        fed, starved = 0, None
        while starved is None or starved - fed > max(1, fed // 20):
            if keeps_up(probe):
                fed = probe
            else:
                starved = probe
            probe = fed + step if starved is None else max(starved - step, (fed + starved) // 2)
        return fed

    def cold_reads(self) -> None:
        for size in [112 * KIB] + [4 * KIB] * (not self.plan.quick):
            data = self.data_set(size)
            for _, entrant in self.plan.turns(self.named):
                make_cold(entrant)
                rate = entrant.rate(data, work="read", shuffle=1, limit_ms=self.plan.limit_ms)
                record(self.results, f"read {size_name(size)}, cold", entrant.name, rate)

    def scratch(self, entrant: Entrant, name: str, size: int, directories: int) -> Settings:
        return {
            "root": f"/{name}-{self.named.index(entrant)}",
            "layout": "private",
            "directories": directories,
            "files": PLENTY,
            "bytes": size,
            "limit_ms": self.plan.limit_ms,
        }

    def writes(self) -> None:
        for size in [112 * KIB] + [4 * KIB, MIB] * (not self.plan.quick):
            row = f"write {size_name(size)}"
            for repetition, entrant in self.plan.turns(self.named):
                files = self.scratch(entrant, f"write-{size}-{repetition}", size, SINGLE_THREADS)
                self.measure(row, entrant, files, prepare=1, work="write")
                if entrant.client == "posix" and size >= 112 * KIB:
                    stream: Settings = {"root": f"{files['root']}-stream", "bytes": MIB}
                    rate = entrant.rate(stream, work="write-stream", files=self.plan.large_mib // 4)
                    record(self.results, row, DISK, rate * MIB / size)

    def metadata(self) -> None:
        """As mdtest: each phase works on what the one before has made."""
        layouts = {"private": SINGLE_THREADS} | ({} if self.plan.quick else {"shared": 1})
        for layout, directories in layouts.items():
            for repetition, entrant in self.plan.turns(self.named):
                self._mdtest(entrant, layout, f"{layout}-{repetition}", directories)

    def _mdtest(self, entrant: Entrant, layout: str, name: str, directories: int) -> None:
        files = self.scratch(entrant, f"md-{name}", 0, directories)

        def phase(row: str, work: str, **more: int) -> int:
            return self.measure(f"{row}, {layout}", entrant, files, work=work, **more)

        made = phase("create", "write", prepare=1)
        phase("stat", "stat", count=made)
        phase("unlink", "unlink", count=made // 2)
        if not entrant.batched:
            phase("rename", "rename", first=made // 2, count=made // 2)
            phase("rmdir", "rmdir", first=made, count=phase("mkdir", "mkdir", first=made))

    def rename_commit(self) -> None:
        """Tasks per second of a job whose tasks all rename a directory into one."""
        for repetition, entrant in self.plan.turns(self._single):
            root = f"/job-{self.named.index(entrant)}-{repetition}"
            tasks = tree(root, PLENTY, 32 * KIB, PLENTY)
            rate = entrant.rate(
                tasks, prepare=1, work="commit", threads=64, limit_ms=self.plan.limit_ms
            )
            record(self.results, "rename-commit job", entrant.name, rate)

    def audio(self) -> None:
        """Recordings per second. One of 1 MiB is 33 s of speech, at 16 kHz and 16 bits."""
        recordings = tree("/audio", self.plan.files // 40, MIB, 10)
        self._fill(recordings, self.named)
        self.race("audio splitting", self.named, recordings, work="split", shuffle=1)

    def trees(self) -> None:
        """The commands `du` and `rm -r`, on empty files, with the start of each."""
        entrants = [entrant for entrant in self.named if entrant.batched or entrant.is_mount]
        for repetition, entrant in self.plan.turns(entrants):
            root = f"/tree-{entrants.index(entrant)}-{repetition}"
            entrant.fill(tree(root, self.plan.files, 0, 100))
            for row, command in [("du", ["du"]), ("rm -r", ["rm", "-r"])]:
                seconds = entrant.time_command(command, root)
                record(self.results, row, entrant.name, self.plan.files / seconds)

    def long_listing(self) -> None:
        """`ls -l` of one directory, on a new mount."""
        mounts = [entrant for entrant in self.named if entrant.is_mount]
        files = wide_directory(self.plan)
        for entrant in {entrant.system: entrant for entrant in self.named[::-1]}.values():
            entrant.fill(files)
        for _, entrant in self.plan.turns(mounts):
            record(self.results, "ls -l", entrant.name, long_listing_rate(entrant, files))

    def large_file(self) -> None:
        def stream(entrant: Entrant, repetition: int) -> Settings:
            root = f"/large-{self.named.index(entrant)}-{repetition}"
            return {"root": root, "files": self.plan.large_mib, "bytes": MIB}

        for repetition, entrant in self.plan.turns(self._single):
            rate = entrant.rate(stream(entrant, repetition), work="write-stream")
            record(self.results, "large file, write", entrant.name, rate)
        for repetition, entrant in self.plan.turns(self._single):
            entrant.run(stream(entrant, repetition), work="read-stream", every_byte=1)
        for repetition, entrant in self.plan.turns(self._single):
            rate = entrant.rate(stream(entrant, repetition), work="read-stream")
            record(self.results, "large file, read", entrant.name, rate)
