"""Trains the model for `kestrelfs rebalance --policy learned`, from traces.

It replays each trace on a scratch cluster, an epoch at a time. A subtree's features come from one
epoch, and its label is the benefit that Meta-OPT finds for it in the next.
"""

import argparse
import importlib.util
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import kestrelfs

_FORMAT = 1
_ROUNDS, _LEAVES = 400, 32  # As in the Origami paper.
_FEWEST_EXAMPLES = 40

Example = tuple[dict[str, float], float]


class TrainingError(Exception):
    pass


def _report(address: str, *words: str | Path) -> Any:
    command = [Path(__file__).with_name("_bin") / "kestrelfs", *words, "--json", "--addr", address]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise TrainingError(done.stderr.strip().removeprefix("kestrelfs: "))
    return json.loads(done.stdout)


def _epochs(trace: Path, mnodes: int, length: int) -> Iterator[dict[str, Any]]:
    """The subtrees of each, by path."""
    with tempfile.TemporaryDirectory() as folder, kestrelfs.local(folder, mnodes=mnodes) as fs:
        replay = ("trace", "replay", trace.absolute(), "/replay")
        events = _report(fs.address, *replay, "--count=0")["events"]
        _report(fs.address, "load", "--reset")
        for first in range(0, events, length):
            _report(fs.address, *replay, f"--skip={first}", f"--count={length}")
            load = _report(fs.address, "load", "--reset", "--top=10000")
            yield {one.get("path_hex", one["path"]): one for one in load["subtrees"]}


def label(trace: Path, mnodes: int, epoch: int) -> list[Example]:
    return [
        (subtree["features"], coming[path]["benefit"] if path in coming else 0.0)
        for past, coming in itertools.pairwise(_epochs(trace, mnodes, epoch))
        for path, subtree in past.items()
    ]


def _flatten(node: dict[str, Any], nodes: list[Any]) -> int:
    """Appends a tree, and gives the place of its top."""
    place = len(nodes)
    nodes.append(node.get("leaf_value"))
    if "leaf_value" not in node:
        children = [_flatten(node[side], nodes) for side in ("left_child", "right_child")]
        nodes[place] = [node["split_feature"], node["threshold"], *children]
    return place


def train(examples: Sequence[Example]) -> dict[str, Any]:
    """The model, as it is saved."""
    import lightgbm
    import numpy

    if len(examples) < _FEWEST_EXAMPLES:
        raise TrainingError(
            f"the traces give {len(examples)} examples, and training needs {_FEWEST_EXAMPLES};"
            " record for longer, or give a shorter --epoch"
        )
    names = list(examples[0][0])
    rows = numpy.array([[features[name] for name in names] for features, _ in examples])
    settings = {"objective": "regression", "num_leaves": _LEAVES, "learning_rate": 0.05}
    settings |= {"use_missing": False, "deterministic": True, "num_threads": 1, "verbose": -1}
    data = lightgbm.Dataset(rows, [benefit for _, benefit in examples], feature_name=names)
    booster = lightgbm.train(settings, data, _ROUNDS)
    trees: list[list[Any]] = []
    for tree in booster.dump_model()["tree_info"]:
        trees.append([])
        _flatten(tree["tree_structure"], trees[-1])
    gains = booster.feature_importance("gain").tolist()
    return {"format": _FORMAT, "features": names, "importance": gains, "trees": trees}


def main() -> None:
    settings = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config") / "kestrelfs"
    parser = argparse.ArgumentParser("python -m kestrelfs.learn", description=__doc__)
    parser.add_argument("traces", nargs="+", type=Path, metavar="TRACE")
    parser.add_argument("--mnodes", type=int, default=4, help="as in your cluster; by default 4")
    parser.add_argument("--epoch", type=int, default=10_000, help="in operations; by default 10000")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=settings / "balance-model.json",
        help="by default where rebalance looks for it",
    )
    arguments = parser.parse_args()
    if arguments.epoch < 1 or arguments.mnodes < 2:
        parser.error("an epoch needs an operation, and balancing needs two MNodes")
    if importlib.util.find_spec("lightgbm") is None:
        sys.exit("kestrelfs.learn needs LightGBM: pip install lightgbm")
    for name in [name for name in os.environ if name.startswith("KESTRELFS_")]:
        del os.environ[name]  # They are for another cluster.
    try:
        arguments.output.parent.mkdir(parents=True, exist_ok=True)
        examples = [
            example
            for trace in arguments.traces
            for example in label(trace, arguments.mnodes, arguments.epoch)
        ]
        partial = arguments.output.with_name(f"{arguments.output.name}.partial")
        partial.write_text(json.dumps(train(examples)))
        partial.replace(arguments.output)
    except (TrainingError, OSError) as error:
        sys.exit(f"kestrelfs.learn: {error}")
    print(f"trained on {len(examples)} model-labelled examples; saved {arguments.output}")


if __name__ == "__main__":
    main()
