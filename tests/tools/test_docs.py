"""Runs the examples of the manual, page by page, in a folder that holds `images`.

The bucket `my-data` has those too, loose and in shards.
"""

import os
import re
import subprocess
import sys

import pytest
from PIL import Image

from tests.support.faulty_s3 import Bucket
from tests.support.harness import BINARY, REPOSITORY, run
from tests.support.shards import tar_of

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    """Those that need only a running cluster."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    usable = r"(^|\| )kestrelfs (?!serve|mount|init)"
    return [line for line in lines if re.search(usable, line)]


@pytest.fixture
def options(moto, server, fs, tmp_path):
    bucket, shards = Bucket(moto.client, "my-data"), [{}, {}]
    for number in range(8):
        folder = tmp_path / "images" / ("cat", "dog")[number % 2]
        folder.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (8, 8), number).save(folder / f"{number}.jpg")
        image = (folder / f"{number}.jpg").read_bytes()
        bucket.put(f"images/{folder.name}/{number}.jpg", image)
        shards[number // 4] |= {f"{number}.jpg": image, f"{number}.cls": b"%d" % (number % 2)}
    bucket.fill({f"{number:04}.tar": tar_of(one) for number, one in enumerate(shards)}, "shards/")
    subprocess.run(
        "tar -czf ../images.tar.gz . && zip -qr ../images.zip .",
        shell=True,
        cwd=tmp_path / "images",
        check=True,
    )
    fs.import_tree(tmp_path / "images", "/train")
    settings = {"KESTRELFS_ADDR": server.address, "PATH": f"{BINARY.parent}:{os.environ['PATH']}"}
    offline = {"HF_HUB_OFFLINE": "1", "HF_DATASETS_OFFLINE": "1", "HF_HOME": str(tmp_path / "hf")}
    return {"cwd": tmp_path, "env": os.environ | settings | offline, "text": True}


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, options):
    if page.name == "buckets.md":  # Its program follows its commands.
        subprocess.check_output(["bash", "-ec", commands(page)[0]], **options)
    code = "\n".join(blocks(page, "python"))
    output = subprocess.check_output([sys.executable, "-c", code], **options)
    assert output.splitlines() == re.findall(r"# prints (.*)", code)


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_shell_examples(page, options, server):
    for command in commands(page):
        subprocess.check_output(["bash", "-eo", "pipefail", "-c", command], **options)
    server.check()


def test_the_manual_lists_the_build_packages():
    script = (REPOSITORY / "tools/dev/debian.sh").read_text()
    (needed,) = re.findall(r"BUILD_PACKAGES=\((.*?)\)", script, re.DOTALL)
    page = (REPOSITORY / "docs/install.md").read_text()
    (listed,) = re.findall(r"apt-get install ((?:.*\\\n)+.*)", page)
    assert listed.replace("\\", "").split() == needed.split()


def test_every_command_has_help_with_an_example():
    def subcommands(text):
        return re.findall(r"^  (\w+)", text.lower().partition("subcommands:")[2], re.MULTILINE)

    pending = [[name] for name in subcommands(run("--help").stdout)]
    assert ["export"] in pending
    for words in pending:
        text = run(*words, "--help").stdout
        assert f"Example: kestrelfs {' '.join(words)}" in text
        pending += [[*words, name] for name in subcommands(text)]
