"""The alert rules and the dashboard, under a real Prometheus."""

import json
import re
import socket
import subprocess
import urllib.parse
import urllib.request

import pytest

from tests.support.harness import REPOSITORY, eventually
from tests.support.nodes import Load

pytestmark = pytest.mark.debian

RULES = REPOSITORY / "deploy/prometheus/alerts.yml"
SLOW = 'kestrelfs_mnode_commit_seconds_bucket{group="0", le="%s"}'
# For each alert: series with their values when all is well, and when it is not.
CASES = {
    "ServerDown": {'up{job="kestrelfs", instance="a"}': ("1", "0")},
    "Unhealthy": {"kestrelfs_healthy": ("1", "0")},
    "NoPrimary": {
        'kestrelfs_replica_is_primary{group="0", instance="a"}': ("1", "0"),
        'kestrelfs_replica_is_primary{group="0", instance="b"}': ("0", "0"),
    },
    "ReplicasMissing": {
        "kestrelfs_replicas_in_sync": ("3", "2"),
        "kestrelfs_replicas_wanted": ("3", "3"),
    },
    "DataNodesDown": {"kestrelfs_coordinator_stores_down": ("0", "1")},
    "DiskFailed": {"kestrelfs_store_disk_failed": ("0", "1")},
    "DamagedBlobs": {"kestrelfs_store_damaged_blobs": ("0", "7")},
    "DataDiskFilling": {
        "kestrelfs_store_free_bytes": ("50", "5"),
        "kestrelfs_store_used_bytes": ("100", "100"),
    },
    "MetadataDiskFilling": {"kestrelfs_mnode_free_bytes": ("9000000000", "1000000")},
    "SlowCommits": {
        SLOW % "0.1": ("0+9", "0"),
        SLOW % "1": ("0+9", "0+9"),
        SLOW % "+Inf": ("0+9", "0+9"),
    },
    "Overloaded": {"kestrelfs_overloads_total": ("5", "0+3")},
    "SnapshotScheduleFailing": {"kestrelfs_coordinator_failing_schedules": ("0", "1")},
    "MetadataBackupFailing": {"kestrelfs_coordinator_backup_failing": ("0", "1")},
    "MixedReleases": {
        'kestrelfs_build_info{version="1"}': ("1", "1"),
        'kestrelfs_build_info{version="2"}': (None, "1"),
    },
}


def test_each_alert_fires_only_in_its_trouble(tmp_path):
    subprocess.run(["promtool", "check", "rules", RULES], check=True)
    assert re.findall(r"alert: KestrelFS(\w+)", RULES.read_text()) == list(CASES)
    tests = []
    for alert, series in CASES.items():
        minutes = 1500 if alert == "MixedReleases" else 70
        for troubled in (False, True):
            given = {name: values[troubled] for name, values in series.items() if values[troubled]}
            inputs = [
                {"series": name, "values": f"{value if '+' in value else value + '+0'}x{minutes}"}
                for name, value in given.items()
            ]
            firing = [{"labels": f'{{alertname="KestrelFS{alert}"}}', "value": 1}] * troubled
            query = 'count by (alertname) (ALERTS{alertstate="firing"})'
            check = {"expr": query, "eval_time": f"{minutes}m", "exp_samples": firing}
            tests.append({"interval": "1m", "input_series": inputs, "promql_expr_test": [check]})
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": tests}))
    subprocess.run(["promtool", "test", "rules", tmp_path / "test.yml"], check=True)


def test_every_query_of_the_dashboard_finds_data(nodes, tmp_path):
    nodes.create("--groups=1")
    machines = [nodes.start(n, "--disk", tmp_path / f"disk-{n}") for n in range(3)]
    nodes.await_health()
    (tmp_path / "kestrelfs.json").write_text(nodes.manage("show", "--targets").stdout)
    (tmp_path / "ca.crt").write_text((machines[0].folder / "tls/ca.crt").read_text())
    (tmp_path / "alerts.yml").write_text(RULES.read_text())
    manual = re.search(
        r"```yaml\n(.*?)```", (REPOSITORY / "docs/monitoring.md").read_text(), re.DOTALL
    )
    (tmp_path / "prometheus.yml").write_text(f"global: {{scrape_interval: 1s}}\n{manual[1]}")
    with socket.create_server((machines[0].ip, 0)) as free:
        address = f"{machines[0].ip}:{free.getsockname()[1]}"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def values(query):
        query = urllib.parse.quote(query.replace("$__rate_interval", "1m"))
        try:
            with opener.open(f"http://{address}/api/v1/query?query={query}") as reply:
                return {row["value"][1] for row in json.load(reply)["data"]["result"]} - {"NaN"}
        except OSError:
            return set()

    dashboard = json.loads((REPOSITORY / "deploy/grafana/kestrelfs.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    queries += re.findall(r"kestrelfs_\w+", RULES.read_text())
    command = ["prometheus", f"--web.listen-address={address}", "--log.level=error"]
    command += [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/tsdb"]
    with Load(nodes.connect(job='a "job"\n')), subprocess.Popen(command) as prometheus:
        try:
            eventually(lambda: values("sum(up)") == {"9"})
            for query in queries:
                print(query)
                eventually(lambda query=query: values(query), 30)
        finally:
            prometheus.kill()
