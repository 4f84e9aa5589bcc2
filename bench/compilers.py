"""Compile the jobs of `jobs.py` for a TPU v5e or an H100, where there is neither. Nothing is run.

python -m bench.compilers install FOLDER
JAXREG_COMPILERS=FOLDER python -m bench.compilers tpu|cuda [words of titles]

The vendors' compilers are the extras "tpu-compiler" and "cuda-compiler". Each gets a folder of its
own, since JAX starts any that it finds, and libtpu then looks for a cloud's metadata server. They
are loaded only in a process that has no network. It exits with 1 if a job fails to compile, or
calls a library routine that goes through a batch one matrix at a time.
"""

import collections
import importlib.metadata
import json
import os
import re
import subprocess
import sys
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PLATFORMS = {"tpu": "tpu", "cuda": "gpu"}  # and their names in jaxreg's settings
WITHOUT_NETWORK = ["unshare", "-n"] if os.geteuid() == 0 else ["unshare", "-r", "-n"]
ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "TF_CPP_MIN_LOG_LEVEL": "3",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}
# An H100 SXM, in the terms of XLA's GpuTargetConfigProto.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 }",
}
# Library routines, by a part of their names in a compiled program.
BATCHED = {"potrf|Cholesky": "Cholesky", "triangularSolve|InvertDiag": "solve", "cublas": "product"}
LOOPING = {"geqrf|orgqr|Qr|Householder": "QR", "gesvd|syev|geev|Eigh": "SVD or eig"}


def install(folder):
    """Install both extras, in the versions that the installed JAX asks for."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [re.sub(r"\[.*\]|;.*", "", line) for line in importlib.metadata.requires("jax")]
    pins = {re.match(r"[\w-]+", line)[0]: line for line in wanted}
    pins["jax-cuda12-pjrt"] = pins["jax-cuda12-plugin"].replace("plugin", "pjrt")
    for platform in PLATFORMS:
        names = project["optional-dependencies"][f"{platform}-compiler"]
        options = ["--quiet", "--no-deps", "--target", str(Path(folder) / platform)]
        packages = [pins.get(name, name) for name in names]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, *packages], check=True)


def obstacle(platform):
    """Why a compiler cannot be used here, or None."""
    folder = os.environ.get("JAXREG_COMPILERS")
    if not folder or not (Path(folder) / platform).is_dir():
        return f"JAXREG_COMPILERS names no folder with the {platform} compiler; see {__spec__.name}"
    try:
        subprocess.run([*WITHOUT_NETWORK, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return "unshare cannot start a process without a network here"
    return None


def in_isolation(platform, *arguments):
    """Start Python with these arguments, that platform's compiler and no network."""
    path = os.pathsep.join([str(Path(os.environ["JAXREG_COMPILERS"]) / platform), str(ROOT)])
    environment = os.environ | ENVIRONMENT | {"PYTHONPATH": path}
    command = [*WITHOUT_NETWORK, sys.executable, *arguments]
    return subprocess.Popen(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def measure(platform, words):
    """For each job its title, the figures of our program, and those of any hand-written one."""
    with in_isolation(platform, "-m", "bench.compilers", "--child", platform, *words) as child:
        yield from map(json.loads, child.stdout)
    if child.returncode:
        raise SystemExit(f"The compiler's process ended with {child.returncode}.")


def absent_devices(platform):
    """Four chips of a platform, for which programs can be compiled but not run."""
    from jax.experimental import topologies

    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    chip = " ".join(f"{name}: {value}" for name, value in H100.items())
    software = "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }"
    names = 'platform_name: "CUDA" device_description_str: "H100"'
    options = {"target_config": f"gpu_device_info {{ {chip} }} {software} {names}"}
    return topologies.get_topology_desc(platform="cuda", topology="1x1x4", **options).devices


def library_calls(text):
    routines = BATCHED | LOOPING
    targets = re.findall(r'custom_call_target="([^"]+)"', text)
    names = (next((routines[p] for p in routines if re.search(p, t)), None) for t in targets)
    return collections.Counter(filter(None, names))


def figures(program, shapes):
    """What tracing and compiling a program takes, with nothing cached, and what comes of it."""
    import jax

    jax.clear_caches()
    start = time.process_time()
    try:
        compiled = program.lower(*shapes).compile()
    except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
        return {"error": str(error).splitlines()[0][:200]}
    spent = time.process_time() - start
    text = compiled.as_text()
    space = compiled.memory_analysis().temp_size_in_bytes
    kernels = text.count(" fusion(")
    return {"seconds": spent, "bytes": space, "kernels": kernels, "calls": library_calls(text)}


def child(platform, words):
    import jax

    from bench import jobs
    from jaxreg._core.platform import emulating_accelerator

    jax.config.update("jax_enable_x64", False)
    devices = absent_devices(platform)
    for job in jobs.select(words):
        place = jobs.placement(job, devices)
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place) for a in job.arrays()]
        functions = filter(None, (job.ours, job.by_hand))
        # As where the accelerator is the default device, and nothing is first traced for a CPU.
        with emulating_accelerator(PLATFORMS[platform]):
            found = [figures(job.program(f), shapes) for f in functions]
        print(json.dumps([job.title, *found]), flush=True)


def is_sound(found):
    return "error" not in found and not set(found["calls"]) & set(LOOPING.values())


def cells(found):
    if "error" in found:
        return [f"FAILED: {found['error']}", "", "", ""]
    calls = ", ".join(f"{number} {name}" for name, number in sorted(found["calls"].items()))
    return [f"{found['seconds']:.1f}", f"{found['bytes'] / 1e6:.0f}", found["kernels"], calls]


def main(platform, words):
    from bench.common import table

    if reason := obstacle(platform):
        print(f"Skipped: {reason}.")
        return 0
    rows, sound = [], True
    for title, ours, *peer in measure(platform, words):
        beside = ""
        if peer and "error" not in ours | peer[0]:
            ratio = ours["seconds"] / peer[0]["seconds"]
            beside = "{:.1f} times {} s, {} MB, {} kernels".format(ratio, *cells(peer[0]))
        rows.append([title, *cells(ours), beside])
        sound &= is_sound(ours)
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print(table(["Job", "CPU seconds", "MB", "Kernels", "Library calls", "By hand"], rows))
    return 0 if sound else 1


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["install", folder]:
            install(folder)
        case ["--child", platform, *words]:
            child(platform, words)
        case [platform, *words] if platform in PLATFORMS:
            sys.exit(main(platform, words))
        case _:
            sys.exit(__doc__)
