workspace(name = "kestrelfs")

# Bazel would download these three. Local stand-ins keep the build offline.
local_repository(
    name = "rules_cc",
    path = "third_party/rules_cc",
)

local_repository(
    name = "rules_java",
    path = "/usr/share/bazel/rules/java",
)

local_repository(
    name = "remote_coverage_tools",
    path = "third_party/coverage_tools",
)

load("//third_party:python.bzl", "python_headers")

python_headers(name = "python_headers")
