"""Reads manifests: lists of paths and labels, as text, tables, JSON or Parquet.

Every object here belongs to one call of `index_manifest`, and stays on its thread. None is locked,
and none reaches a dataset or a pickle.
"""

from kestrelfs.torch._manifest.reader import ManifestOptions, index_manifest

__all__ = ["ManifestOptions", "index_manifest"]
