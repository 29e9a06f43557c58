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
    assert report["snapshots"] > 0


def problems_with(bugs, folder):
    options = ["--faults=1", "--only=kill_host", f"--binary={BUILT}/tests/support/planted_bugs"]
    return fault_run(folder, *options, PLANTED_BUG=bugs)["problems"]


@pytest.mark.parametrize("bugs", ["no-invalidation", "no-receipts,lost-answers"])
def test_a_planted_bug_is_caught(tmp_path_factory, bugs):
    # On a busy machine, one run may make too few calls to meet the bug.
    runs = (problems_with(bugs, tmp_path_factory.mktemp("run")) for _ in range(8))
    assert any("not linearizable" in problem for problems in runs for problem in problems)


def test_lost_answers_alone_do_no_harm(tmp_path):
    assert problems_with("lost-answers", tmp_path) == []


@pytest.mark.parametrize(
    ("read", "legal"),
    [
        (Call(3, 9, "read", ("f",), "old"), True),
        (Call(3, 4, "read", ("f",), "new"), True),
        (Call(6, 7, "read", ("f",), "old"), False),
        (Call(1.1, 1.9, "read", ("f",), "new"), False),
        (Call(3, 4, "read", ("f",), "ENOENT"), False),
        (Call(3, 4, "snapshot", (), frozenset({("f", "old")})), True),
        (Call(6, 7, "snapshot", (), frozenset({("f", "old")})), False),
    ],
)
def test_the_checker_allows_just_what_some_order_explains(read, legal):
    writes = [Call(0, 1, "write", ("f", "old"), None), Call(2, 5, "write", ("f", "new"), None)]
    assert (find_violation([writes, [read]]) is None) == legal
