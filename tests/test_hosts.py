"""Two processes train as one process with two devices does."""

import os
import shlex
import subprocess
import sys

import pytest

from iofpl_jax.cli import runtime
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.weights.stored import read_weights
from tests import toys

# A network namespace of their own, with nothing but loopback.
ISOLATED = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"]), "sh", "-c"]


def train(workdir, devices, *extra, steps):
    arguments = ["train", "--config", "chairs2", "--workdir", workdir, *toys.flags(train__steps=steps), *extra]
    return f"JAX_NUM_CPU_DEVICES={devices} timeout 300 " + shlex.join(
        map(str, [sys.executable, "-m", "iofpl_jax", *arguments])
    )


@pytest.mark.parametrize("several_hosts", [False, True])
def test_several_hosts_get_no_private_compilation_caches(several_hosts, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    runtime.configure(several_hosts=several_hosts)
    assert ("JAX_COMPILATION_CACHE_DIR" in os.environ) != several_hosts


def test_two_processes_equal_two_devices(tmp_path):
    if subprocess.run(f"{shlex.join(ISOLATED)} 'ip link set lo up'", shell=True, capture_output=True).returncode:
        pytest.skip("needs unshare and ip, to make a network namespace")

    for steps in (2, 4) if os.environ.get("IOFPL_TEST_ALL") else (4,):  # A second round resumes.
        first, second = (
            train(
                tmp_path / "hosts",
                1,
                "--coordinator",
                "127.0.0.1:4567",
                "--processes",
                2,
                "--process-id",
                index,
                steps=steps,
            )
            for index in (0, 1)
        )
        # Gloo binds to the host's name, so that must mean loopback too.
        script = f"ip link set lo up && hostname localhost && {{ {second} & {first} && wait $!; }}"
        subprocess.run([ISOLATED[0], "--uts", *ISOLATED[1:], script], check=True)
    subprocess.run(train(tmp_path / "devices", 2, steps=4), shell=True, check=True)

    toys.assert_same(
        read_weights(tmp_path / "hosts").variables, read_weights(tmp_path / "devices").variables, atol=1e-6
    )
    hosts, devices = read_metrics(tmp_path / "hosts"), read_metrics(tmp_path / "devices")
    assert [record["step"] for record in hosts] == [1, 2, 3, 4]
    assert hosts[-1]["validation/epe"] == pytest.approx(devices[-1]["validation/epe"], rel=1e-5)  # Of three pairs.
