"""Many devices and hosts. Each case needs a JAX of its own, so it runs in a new process."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent


def run_together(*commands):
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env |= {"PYTHONPATH": str(HERE.parents[1]), "JAX_PLATFORMS": "cpu"}
    env["PJRT_NPROC"] = "16"  # spare threads, or sharded batches of LAPACK calls can deadlock
    env["XLA_FLAGS"] = env.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"  # for speed
    options = {"env": env, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [
        subprocess.Popen([sys.executable, HERE / "programs" / name, *arguments], **options)
        for name, *arguments in commands
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0, output
        assert "passed" in output


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_four_devices(axis_type):
    run_together(["four_devices.py", axis_type])


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_together(*(["one_of_two_hosts.py", address, rank] for rank in "01"))
