"""Fault runs on a cluster in network namespaces, and checks of their checker."""

import json
import os
import subprocess
import sys

import pytest

from tests.cluster.linearizability import Call, find_violation
from tests.support.harness import BUILT, REPOSITORY


def fault_run(folder, *options, **environment):
    script = REPOSITORY / "tests/cluster/fault_run.py"
    command = ["unshare", "--net", sys.executable, script, folder]
    environment |= {"PYTHONPATH": str(REPOSITORY)}
    output = subprocess.check_output([*command, *options], env=os.environ | environment, text=True)
    print(output)
    return json.loads(output)


def test_nothing_is_lost_under_faults(tmp_path, effort):
    count = 200 if effort > 1 else 12
    report = fault_run(tmp_path, f"--faults={count}", f"--seed={os.environ.get('SEED', count)}")
    assert report["problems"] == []
    assert report["calls"] > 20 * count
    assert report["follower_reads"] > 0


def test_a_planted_bug_is_caught(tmp_path, effort):
    binary = BUILT / "tests/support/planted_bugs"
    # The second shows only if a fault happens to cost a change its answer.
    for bug, faults in [("no-invalidation", 1), ("no-receipts", 100)][: 1 + (effort > 1)]:
        options = [f"--faults={faults}", "--only=kill_host", f"--binary={binary}"]
        problems = fault_run(tmp_path / bug, *options, PLANTED_BUG=bug)["problems"]
        assert any("not linearizable" in problem for problem in problems), bug


@pytest.mark.parametrize(
    ("read", "legal"),
    [
        (Call(3, 9, "read", ("f",), "old"), True),
        (Call(3, 4, "read", ("f",), "new"), True),
        (Call(6, 7, "read", ("f",), "old"), False),
        (Call(1.1, 1.9, "read", ("f",), "new"), False),
        (Call(3, 4, "read", ("f",), "ENOENT"), False),
    ],
)
def test_the_checker_allows_just_what_some_order_explains(read, legal):
    writes = [Call(0, 1, "write", ("f", "old"), None), Call(2, 5, "write", ("f", "new"), None)]
    assert (find_violation([writes, [read]]) is None) == legal
