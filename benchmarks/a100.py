"""Compiling for an A100 on a machine without a GPU, and counting what the compiled kernels write.

Nothing runs. Without a device XLA does not autotune and leaves out cuDNN's workspaces, so memory is a lower bound.
It needs the packages of benchmarks/gpu-requirements.txt, which `make gpu` puts on the path.
"""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from iofpl_jax import ops

_A100 = """
platform_name: "CUDA"  device_description_str: "NVIDIA A100-SXM4-40GB"
dnn_version_info { major: 9 minor: 7 }  runtime_version { major: 13 }
gpu_device_info {
  cuda_compute_capability { major: 8 }  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  device_memory_size: 42331013120  memory_bandwidth: 1555200000000  l2_cache_size: 41943040
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
_NOT_KERNELS = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "add-dependency")


def devices(count: int = 1) -> list[Any]:
    return topologies.get_topology_desc(platform="cuda", target_config=_A100, topology=f"1x1x{count}").devices


def placed(tree: Any, sharding: jax.sharding.Sharding) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding), tree)


def compile_for_a100(function: Callable, *arguments: Any) -> Any:
    """`arguments` are trees of arrays or of their shapes."""
    return compile_jitted(jax.jit(function), *placed(arguments, jax.sharding.SingleDeviceSharding(*devices())))


def compile_jitted(function: Any, *arguments: Any) -> Any:
    with ops.pure_jax():  # As beside a real GPU.
        return function.lower(*arguments).compile()


class Written(NamedTuple):
    """Bytes, over all turns of every loop."""

    stored: int = 0
    scattered: int = 0
    """Added to an array in place, by atomic operations."""


class _Instruction(NamedTuple):
    size: int
    operation: str
    operands: list[str]
    attributes: str


def bytes_written(compiled: Any) -> Written:
    """Each kernel writes its result; one that updates an array in place writes only the update."""
    text = compiled.as_text()
    blocks = re.findall(r"^(ENTRY )?%(\S+) \(.*\{\n((?:.+\n)*?)\}$", text, re.MULTILINE)
    computations = {name: _instructions(body) for _, name, body in blocks}

    def called(instruction: _Instruction, key: str) -> dict[str, _Instruction]:
        return computations[re.findall(rf"\b{key}=%([\w.-]+)", instruction.attributes)[0]]

    def of_result(instruction: _Instruction, scope: dict[str, _Instruction]) -> Written:
        operands = [scope[name] for name in instruction.operands]
        match instruction.operation:
            case "fusion":
                inner = called(instruction, "calls")
                return of_result([*inner.values()][-1], inner)
            case "tuple" | "bitcast":
                return _total([of_result(operand, scope) for operand in operands])
            case "dynamic-update-slice":
                return Written(stored=operands[1].size)
            case "scatter":
                return Written(scattered=operands[2].size)
        return Written(stored=instruction.size)

    def of_computation(scope: dict[str, _Instruction]) -> Written:
        parts = []
        for instruction in scope.values():
            if instruction.operation == "while":
                (turns,) = re.findall(r'"known_trip_count":\{"n":"(\d+)"', instruction.attributes)
                parts += [of_computation(called(instruction, "body"))] * int(turns)
            elif instruction.operation == "call":
                parts.append(of_computation(called(instruction, "to_apply")))
            elif instruction.operation == "conditional":
                raise NotImplementedError("What a conditional writes depends on the data.")
            elif instruction.operation not in _NOT_KERNELS:
                parts.append(of_result(instruction, scope))
        return _total(parts)

    return of_computation(next(computations[name] for entry, name, _ in blocks if entry))


def _total(parts: list[Written]) -> Written:
    return Written(*map(sum, zip(*parts, strict=True)))


def _instructions(body: str) -> dict[str, _Instruction]:
    """In order, which puts a fusion's result last."""
    lines = re.findall(r"^ +(?:ROOT )?%(\S+) = (.+?) ([a-z][\w-]*)\((.*?)\)(.*)$", body, re.MULTILINE)
    return {
        name: _Instruction(_size(shape), operation, re.findall(r"%([\w.-]+)", operands), attributes)
        for name, shape, operation, operands, attributes in lines
    }


def _size(shape: str) -> int:
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(int(bits or 8) * math.prod(map(int, re.findall(r"\d+", sides))) // 8 for bits, sides in arrays)
