"""The registers and spills of each kernel, as compiled for a card that need not be present."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from ...physics import BoundPaths
from . import launches


class Resources(NamedTuple):
    """Of one thread. Its stack holds the registers that were spilled."""

    registers: int
    stack_bytes: int


def resources(bound: BoundPaths, capability: int) -> dict[str, Resources]:
    """Compile the kernels that serve this channel, and the eigensolver at the two sizes that it needs."""
    target, found = GPUTarget("cuda", capability, 32), {}

    def measure(job: launches.Launch) -> None:
        name = job.kernel.__name__
        found[f"{name}, size {job.arguments[-3]}" if name == "eigh" else name] = _resources(job, target)

    table = bound.amplitude.new_empty(bound.samples, 176)  # only its alignment counts, as nothing runs
    launches.design_rate(table, bound, launches.expert_design(table, bound, measure), measure)
    for size in (bound.system.rx_chains, bound.channel.tr.gain.shape[1] + bound.channel.ir.gain.shape[1]):
        launches.eigh(table.new_empty(1, size, size, dtype=torch.complex128), measure)
    return found


def _resources(job: launches.Launch, target: GPUTarget) -> Resources:
    """These are the steps of a launch, which would specialise the kernel in the same way."""
    kernel, backend = job.kernel, make_backend(target)
    bound = create_function_from_signature(kernel.signature, kernel.params, backend)(
        *job.arguments, **job.options
    )
    options, *source = kernel._pack_args(backend, job.options, *bound)
    compiled = triton.compile(ASTSource(kernel, *source), target, vars(options))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", path], text=True)
    return Resources(*map(int, re.findall(r"REG:(\d+) STACK:(\d+)", usage)[0]))
