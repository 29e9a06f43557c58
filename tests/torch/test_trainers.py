"""The sampler under real trainers, with two ranks."""

import json
import subprocess
import sys

import pytest

from kestrelfs.torch import ResumableSampler
from tests.support.harness import REPOSITORY

SIZE = 64


def order_of(epoch):
    sampler = ResumableSampler(range(SIZE))
    sampler.set_epoch(epoch)
    return list(sampler)


@pytest.fixture
def run_job(server, fs, tmp_path):
    """Gives a function from a case to the two ranks' reports."""
    fs.mkdir("/n")
    fs.write_many((f"/n/{number:02}", b"%d" % number) for number in range(SIZE))

    def run(trainer):
        script = REPOSITORY / "tests/torch/trainer_job.py"
        command = [sys.executable, script, trainer, server.address, tmp_path]
        subprocess.run(command, check=True, timeout=280)
        return lambda case: [json.loads((tmp_path / f"{case}.{r}").read_text()) for r in (0, 1)]

    return run


def merged(reports, turn):
    """Each epoch's samples, if the ranks take turns of so many."""
    return [
        [n for at in range(0, len(pair[0]), turn) for seen in pair for n in seen[at : at + turn]]
        for pair in zip(*reports, strict=True)
    ]


def test_lightning_sees_each_sample_once_and_resumes(run_job):
    reports = run_job("lightning")
    epochs = [order_of(epoch) for epoch in range(3)]
    for case in ("plain", "plain-prefetch", "stateful", "prefetch"):
        assert merged(reports(case), 1) == epochs, case
        assert merged(reports(f"{case}-from-end"), 1) == [epochs[2]], case
    assert list(map(sorted, merged(reports("hidden"), 1))) == [list(range(SIZE))] * 3
    for case in ("stateful", "prefetch"):
        assert merged(reports(f"{case}-from-11"), 1) == [epochs[1][24:], epochs[2]], case
        assert merged(reports(f"{case}-from-16"), 1) == [epochs[2]], case


def test_fabric_keeps_a_resumed_epoch(run_job):
    reports = run_job("fabric")
    assert merged(reports("fabric"), 1) == [order_of(epoch) for epoch in range(3)]
    assert reports("fabric-state") == [[1, 24, 8]] * 2


def test_accelerate_deals_out_the_whole_order(run_job):
    reports = run_job("accelerate")
    whole = ("shard", "dispatch", "prefetch-dispatch", "prefetch-shard")
    for case, batch in (dict.fromkeys(whole, 4) | {"split": 2, "prefetch-split": 2}).items():
        assert merged(reports(case), batch) == [order_of(epoch) for epoch in range(3)], case
        assert reports(f"{case}-state") == [[1, 6 * batch, SIZE // 2 // batch]] * 2, case
    assert all("leave out num_replicas" in message for message in reports("refusal"))
