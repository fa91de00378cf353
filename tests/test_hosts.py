"""Two processes train as one process with two devices does."""

import contextlib
import os
import shlex
import subprocess
import sys
from argparse import Namespace
from types import SimpleNamespace

import jax
import pytest

from iofpl_jax import InputError
from iofpl_jax.cli import hosts, runtime
from iofpl_jax.training import devices as training_devices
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
    several, devices = read_metrics(tmp_path / "hosts"), read_metrics(tmp_path / "devices")
    assert [record["step"] for record in several] == [1, 2, 3, 4]
    assert several[-1]["validation/epe"] == pytest.approx(devices[-1]["validation/epe"], rel=1e-5)  # Of three pairs.


EIGHT = {"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7", "SLURM_GPUS_ON_NODE": "8"}


@pytest.mark.parametrize(
    ("tasks", "task", "environment", "gpus"),
    [
        ("1(x2)", 0, EIGHT, [*range(8)]),
        ("8(x2)", 5, EIGHT, [5]),
        ("2(x2)", 1, EIGHT, [4, 5, 6, 7]),
        ("8,4", 3, EIGHT | {"SLURM_NODEID": "1"}, [6, 7]),
        ("8(x2)", 5, EIGHT | {"CUDA_VISIBLE_DEVICES": "5", "SLURM_GPUS_PER_TASK": "1"}, [0]),
        ("8(x2)", 5, {"CUDA_VISIBLE_DEVICES": "0"}, [0]),
        ("2", 1, {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_TRES_PER_TASK": "cpu=8,gres/gpu:a100=2"}, [0, 1]),
        ("2", 1, {}, None),
    ],
)
def test_under_slurm_every_gpu_is_used_once(tasks, task, environment, gpus, monkeypatch):
    given = {}
    monkeypatch.setattr(os, "environ", {"SLURM_STEP_TASKS_PER_NODE": tasks, "SLURM_LOCALID": str(task), **environment})
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: given.update(options))
    hosts.join(Namespace(distributed=True, coordinator=None, processes=None, process_id=None))
    assert given == {"local_device_ids": gpus}


def test_gpus_that_the_tasks_cannot_share_are_refused():
    with pytest.raises(InputError, match="3 tasks cannot share"):
        hosts.slurm_gpus({"SLURM_STEP_TASKS_PER_NODE": "3", "SLURM_LOCALID": "0", **EIGHT})


@pytest.mark.parametrize(
    ("same_version", "has_gpu", "asked", "refused"),
    [(False, False, "", True), (True, True, "", True), (True, False, "", False), (False, True, "cpu", False)],
)
def test_training_does_not_fall_back_to_the_cpu_beside_a_broken_plugin(
    same_version, has_gpu, asked, refused, tmp_path, monkeypatch
):
    version = training_devices.metadata.version("jaxlib") if same_version else "0.1.0"
    (info := tmp_path / f"jax_cuda12_plugin-{version}.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: jax-cuda12-plugin\nVersion: {version}\n")
    (info / "entry_points.txt").write_text("[jax_plugins]\nxla_cuda12 = jax_plugins.xla_cuda12\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(training_devices, "_GPU_DRIVERS", [tmp_path] * has_gpu)
    on_cpu = SimpleNamespace(config=SimpleNamespace(values={"jax_platforms": asked}), default_backend=lambda: "cpu")
    monkeypatch.setattr(training_devices, "jax", on_cpu)
    with pytest.raises(InputError, match="JAX_PLATFORMS=cpu") if refused else contextlib.nullcontext():
        training_devices.check_accelerator()
