import json
import os
import resource
import subprocess

import pytest

from tests.support.harness import BINARY, run


def troubles(report):
    found = {one["check"]: one for one in report["checks"] if one["result"] != "ok"}
    assert all(one["advice"] for one in found.values())
    assert report["ok"] == all(one["result"] == "warning" for one in found.values())
    return found


def doctor_after(setup, server):
    """Runs it in a mount namespace of its own, after some shell commands."""
    command = ["unshare", "--mount", "sh", "-ec", f'{setup} "$@"', "sh", BINARY, "doctor", "--json"]
    token = {"KESTRELFS_TOKEN": server.token("--uid=1000", "--gid=1000", "--read-only")}
    output = subprocess.check_output([*command, f"--addr={server.address}"], env=os.environ | token)
    return troubles(json.loads(output))


def test_a_sound_cluster(server):
    report = server.report("doctor")
    assert not {"cluster", "clock", "versions", "fuse", "certificates"} & set(troubles(report))
    assert "all 6 servers" in server.run("doctor").stdout
    assert len(report["checks"]) == 10


def test_no_cluster_and_no_token(server, tmp_path):
    done = run("doctor", "--addr=127.0.0.1:1", status=1)
    assert "kestrelfs serve" in done.stdout
    assert "open files" in done.stdout
    stranger = os.environ | {"XDG_CONFIG_HOME": str(tmp_path)}
    found = troubles(server.report("doctor", status=1, env=stranger))
    assert "token create" in found["cluster"]["advice"]


def test_a_server_out_of_reach_is_named(new_cluster):
    cluster = new_cluster(groups=1, replicas=1, rebuild_delay=600)
    cluster.start()
    store = cluster.running("store")[0]
    store.end()
    assert store.address in troubles(cluster.report("doctor", status=1))["cluster"]["advice"]


@pytest.mark.parametrize(
    ("limit", "value", "check"),
    [
        (resource.RLIMIT_NOFILE, 256, "open files"),
        (resource.RLIMIT_NPROC, 1000, "threads"),
        (resource.RLIMIT_AS, 32 << 30, "address space"),
    ],
)
def test_a_low_limit(server, limit, value, check):
    def lower():
        resource.setrlimit(limit, (value, resource.getrlimit(limit)[1]))

    assert "ulimit" in troubles(server.report("doctor", preexec_fn=lower))[check]["advice"]


def test_a_bare_container(server):
    setup = "mount -t tmpfs none /dev; mkdir /dev/shm; mount -t tmpfs -o size=64m none /dev/shm;"
    found = doctor_after(
        f"{setup} mount -t tmpfs none /etc; env -u CONDA_PREFIX -u SSL_CERT_FILE -u SSL_CERT_DIR",
        server,
    )
    assert "/dev/fuse" in found["fuse"]["finding"]
    assert "64 MiB" in found["shared memory"]["finding"]
    assert "ca-certificates" in found["certificates"]["advice"]


def test_a_user_needs_a_privileged_fusermount(server, open_folder):
    # The checkout may be closed to that user, and a wheel's program needs the libraries beside it.
    packages = BINARY.resolve().parents[2]
    setup = f"""mount -t tmpfs none /dev; mknod -m 666 /dev/fuse c 10 229
        mkdir -p {open_folder}/packages; mount --bind {packages} {open_folder}/packages
        shift; install /bin/true {open_folder}/fusermount3
        setpriv --reuid=1000 --regid=1000 --clear-groups env PATH="""
    program = f"{open_folder}/packages/kestrelfs/_bin/kestrelfs"
    assert (
        "set-user-ID" in doctor_after(f"{setup}{open_folder} {program}", server)["fuse"]["finding"]
    )
    assert "fuse" not in doctor_after(f"{setup}/usr/bin {program}", server)


@pytest.mark.parametrize(("shift", "result"), [(10, "warning"), (-300, "failure")])
def test_a_clock_that_is_off(server, tmp_path, shift, result):
    source = f"""#define _GNU_SOURCE
        #include <sys/syscall.h>
        #include <time.h>
        #include <unistd.h>
        int clock_gettime(clockid_t clock, struct timespec* time) {{
          const int outcome = syscall(SYS_clock_gettime, clock, time);
          if (clock == CLOCK_REALTIME) time->tv_sec += {shift};
          return outcome;
        }}"""
    library = tmp_path / "clock.so"
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source.encode(), check=True
    )
    report = server.report("doctor", status=None, env=os.environ | {"LD_PRELOAD": str(library)})
    clock = troubles(report)["clock"]
    assert clock["result"] == result
    assert ("behind" if shift > 0 else "ahead of") in clock["finding"]
