# Alert rules for a scrape job named kestrelfs. docs/monitoring.md has the scrape's settings.
groups:
  - name: kestrelfs
    rules:
      - alert: KestrelFSServerDown
        expr: up{job="kestrelfs"} == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      - alert: KestrelFSUnhealthy
        expr: kestrelfs_healthy == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is unhealthy; its /health says why"}
      - alert: KestrelFSNoPrimary
        expr: max by (job, group) (kestrelfs_replica_is_primary) == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "Group {{ $labels.group }} has no primary"}
      - alert: KestrelFSReplicasMissing
        expr: kestrelfs_replicas_in_sync < kestrelfs_replicas_wanted
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Group {{ $labels.group }} has only {{ $value }} replicas in sync"}
      - alert: KestrelFSDataNodesDown
        expr: kestrelfs_coordinator_stores_down > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Data nodes that are down: {{ $value }}"}
      - alert: KestrelFSDiskFailed
        expr: kestrelfs_store_disk_failed == 1
        for: 0s
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.disk }} of data node {{ $labels.store }} has failed"}
      - alert: KestrelFSDamagedBlobs
        expr: kestrelfs_store_damaged_blobs > 0
        for: 1h
        labels: {severity: critical}
        annotations: {summary: "Data node {{ $labels.store }} has blobs that nothing has replaced"}
      - alert: KestrelFSDataDiskFilling
        expr: kestrelfs_store_free_bytes < 0.1 * kestrelfs_store_used_bytes
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Data node {{ $labels.store }} is over 90% full"}
      - alert: KestrelFSMetadataDiskFilling
        expr: kestrelfs_mnode_free_bytes < 2^32
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The disk of group {{ $labels.group }} has under 4 GiB free"}
      - alert: KestrelFSSlowCommits
        expr: histogram_quantile(0.99, rate(kestrelfs_mnode_commit_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Commits of group {{ $labels.group }} are slow"}
      - alert: KestrelFSOverloaded
        expr: rate(kestrelfs_overloads_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps refusing work; see kestrelfs top"}
      - alert: KestrelFSSnapshotScheduleFailing
        expr: kestrelfs_coordinator_failing_schedules > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A schedule of snapshots is failing"}
      - alert: KestrelFSMetadataBackupFailing
        expr: kestrelfs_coordinator_backup_failing == 1
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "The metadata does not reach the bucket"}
      - alert: KestrelFSMixedReleases
        expr: count by (job) (count by (job, version) (kestrelfs_build_info)) > 1
        for: 1d
        labels: {severity: warning}
        annotations: {summary: "An upgrade has not been finished"}
