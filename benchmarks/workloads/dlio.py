"""MLPerf Storage's generator, DLIO, on each mount: one simulated H100, for one cold epoch."""

import json
import os
import shutil
import tempfile
from pathlib import Path

from benchmarks.plan import record
from benchmarks.systems.base import REPOSITORY, run
from benchmarks.workloads.comparison import Comparison, make_cold

_TOOLS = REPOSITORY / ".build/dlio/bin"
# DLIO's own configurations, with fewer files. ResNet-50's hold 1,251 samples each.
_WORKLOADS = {"ResNet-50": ("resnet50_h100", 8), "CosmoFlow": ("cosmoflow_h100", 400)}


def _dlio(workload: str, data: Path, output: Path, *settings: str) -> None:
    name, files = _WORKLOADS[workload]
    settings += (f"dataset.data_folder={data}", f"dataset.num_files_train={files}")
    settings += (f"output.folder={output}", f"checkpoint.checkpoint_folder={output}")
    run(
        *("env", f"PATH={_TOOLS}:{os.environ['PATH']}", f"LD_LIBRARY_PATH={_TOOLS.parent}/lib"),
        _TOOLS / "dlio_benchmark",
        *(f"workload={name}", f"hydra.run.dir={output}"),
        *(f"++workload.{setting}" for setting in settings),
    )


def accelerator_use(comparison: Comparison) -> None:
    mounts = [entrant for entrant in comparison.named if entrant.is_mount]
    for workload in _WORKLOADS:
        with tempfile.TemporaryDirectory(dir=mounts[0].system.folder.parent) as scratch:
            data, output = Path(scratch, "data"), Path(scratch, "output")
            _dlio(workload, data, output, "workflow.generate_data=True", "workflow.train=False")
            for entrant in mounts:
                with entrant.system.client(entrant.client) as target:
                    shutil.copytree(data, Path(target.removeprefix("posix:"), workload))
            shutil.rmtree(data)
            for entrant in mounts:
                make_cold(entrant)
                with entrant.system.client(entrant.client) as target:
                    data = Path(target.removeprefix("posix:"), workload)
                    _dlio(workload, data, output, "train.epochs=1")
                summary = json.loads((output / "summary.json").read_text())
                busy = summary["metric"]["train_au_mean_percentage"]
                record(comparison.results, f"DLIO {workload}, % busy", entrant.name, busy)
