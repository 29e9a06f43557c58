"""The methods of `FileSystem`, by job.

Each class is a base of `FileSystem` and of nothing else. None has state of its own, so any thread
may call any method.
"""
