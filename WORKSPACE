workspace(name = "kestrelfs")

load("//third_party:offline.bzl", "replace_downloads")
load("//third_party:python.bzl", "python_headers")

replace_downloads()

python_headers(name = "python_headers")
