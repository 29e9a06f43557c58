"""What is measured: the workloads that all systems run, and the studies of one subject each."""
