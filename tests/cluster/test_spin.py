"""Checks the protocol models with spin. Each model's header describes its fences."""

import pathlib
import re
import subprocess

import pytest

pytestmark = pytest.mark.debian

MODELS = pathlib.Path(__file__).resolve().parent / "models"

FENCES = {
    "failover": [
        "EPOCH",
        "COUNT",
        "COUNT_BEFORE",
        "COUNT_AFTER",
        "LEASE",
        "WAIT",
        "IN_SYNC",
        "ORDER",
    ],
    "invalidation": [
        "LOCK",
        "DURABLE_LOCK",
        "OVERTAKEN",
        "LEASE",
        "ACK_LEASE",
        "OWNER_LEASE",
        "WAIT",
        "RECOVERY",
    ],
}

# A model that never got this far would satisfy its properties for nothing.
SCENARIOS = {
    "failover": ["READ_AFTER_FAILOVER", "READ_AFTER_REJOINING", "READ_WHILE_DEPOSED"],
    "invalidation": ["NEW_NAME_AFTER_FAILOVER", "RENAME_AFTER_ABORT"],
}


def cases(names_by_model):
    return [(model, name) for model, names in names_by_model.items() for name in names]


def run(folder, *command):
    result = subprocess.run(
        ["nice", "-n", "19", *command], cwd=folder, capture_output=True, text=True, timeout=40
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def search(folder, model, flag, optimization):
    """The verifier's report on a search that ends at the first error, or has seen every state."""
    run(folder, "spin", f"-D{flag}", "-a", MODELS / f"{model}.pml")
    run(folder, "gcc", optimization, "-w", "-DSAFETY", "-DNOREDUCE", "-DMEMLIM=500", "pan.c")
    report = run(folder, "./a.out", "-m100000", "-w20", "-n")
    # The verifier exits with 0, and counts no error, when it hits a limit.
    assert not re.search("depth too small|out of memory|MEMLIM", report), report
    assert "Full statespace search" in report, report
    return report


def assert_violated(folder, model, flag):
    # These searches are shorter than the time that optimizing would take.
    report = search(folder, model, flag, "-O0")
    assert re.search(r"assertion violated (?!- invalid array index)", report), report


@pytest.mark.parametrize("model", FENCES)
def test_the_properties_hold(tmp_path, model):
    report = search(tmp_path, model, "LEMMAS", "-O1")
    assert re.search(r"errors: 0$", report, re.MULTILINE), report
    assert "Search not completed" not in report, report


@pytest.mark.parametrize(("model", "fence"), cases(FENCES))
def test_each_fence_is_needed(tmp_path, model, fence):
    assert_violated(tmp_path, model, f"WITHOUT_{fence}")


@pytest.mark.parametrize(("model", "scenario"), cases(SCENARIOS))
def test_each_scenario_is_reached(tmp_path, model, scenario):
    assert_violated(tmp_path, model, f"REACH_{scenario}")
