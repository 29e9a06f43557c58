import re
import subprocess
import sys

import pytest

from tests.support.harness import BUILT, REPOSITORY


def test_the_cpp_example_reads_a_batch(server, fs):
    fs.makedirs("/d/sub")
    fs.write_many((f"/d/{number}", bytes(1000 * number)) for number in range(10))
    command = [BUILT / "examples/read_batch", server.address, "/d"]
    assert subprocess.check_output(command) == b"read 10 files, 45000 bytes\n"


@pytest.mark.parametrize("options", [[], ["--source=/missing"]])
def test_the_demo_learns(options):
    command = [sys.executable, REPOSITORY / "examples/fashion_mnist.py", "--limit", "4000"]
    done = subprocess.run([*command, *options], capture_output=True, text=True, check=True)
    assert "8000/8000 files" in done.stderr
    assert "One epoch of 4,000 files" in done.stdout
    assert float(re.search(r"Test accuracy: ([\d.]+)%", done.stdout)[1]) > 55
