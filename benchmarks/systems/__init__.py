"""The file systems that the benchmark compares, each behind `base.System`."""
