"""What docs/libraries.md says of each library, beyond the examples that test_docs.py runs."""

import os
import re
import subprocess
import sys

import pytest

from tests.support.harness import REPOSITORY

PAGE = (REPOSITORY / "docs/libraries.md").read_text()
TRAINER, TENSORBOARD = re.findall(r"```py\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def python(server, tmp_path):
    """Runs a program in `tmp_path`, in which `url` is that of the volume's root."""
    settings = {"KESTRELFS_ADDR": server.address, "HF_HOME": str(tmp_path / "hf")}
    settings |= {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}

    def run(code, large=False):
        path = {"PYTHONPATH": str(REPOSITORY / ".build/libraries")} if large else {}
        command = [sys.executable, "-c", f"url = 'kestrelfs://{server.address}'\n{code}"]
        subprocess.run(command, cwd=tmp_path, env=os.environ | settings | path, check=True)

    return run


def test_webdataset_refuses_a_url_and_datasets_caches_beside_it(python, fs, tmp_path):
    fs.write_bytes("/rows.csv", b"x\n1\n")
    python("""if True:
        import datasets, pytest, webdataset
        with pytest.raises(ValueError, match="no gopen handler"):
            list(webdataset.WebDataset(f"{url}/0.tar", shardshuffle=False))
        with pytest.raises(Exception):
            datasets.load_dataset("csv", data_files=f"{url}/rows.csv", cache_dir=f"{url}/cache")
    """)
    assert (tmp_path / "kestrelfs:").exists()


@pytest.mark.libraries
def test_transformers_needs_the_mount(python, fs, mnt, tmp_path):
    python(TRAINER.replace("/mnt/data", str(mnt)), large=True)
    assert "model.safetensors" in fs.listdir("/runs/7/checkpoint-2")
    more = """if True:
        import pytest
        transformers.BertConfig().save_pretrained(f"{url}/saved")
        with pytest.raises(OSError):
            transformers.BertConfig.from_pretrained(f"{url}/runs/7")
    """
    python(TRAINER.replace('"/mnt/data/runs/7"', 'f"{url}/astray"') + more, large=True)
    assert sorted(path.name for path in tmp_path.glob("kestrelfs:/*/*")) == ["astray", "saved"]
    assert fs.listdir("/") == ["runs"]


@pytest.mark.libraries
def test_tensorboard_takes_a_url(python, fs, tmp_path):
    read_back = """if True:
        from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer
        runs = EventMultiplexer().AddRunsFromDirectory(f"{url}/runs").Reload()
        assert [event.value for event in runs.Scalars("7", "loss")] == [0.5]
    """
    python(TENSORBOARD + read_back, large=True)
    assert len(fs.listdir("/runs/7")) == 1
    assert not (tmp_path / "kestrelfs:").exists()
