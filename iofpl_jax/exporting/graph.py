"""Building an ONNX graph whose sizes are fixed, or grow in step with one free batch size."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

from iofpl_jax.errors import InputError

Size = Any  # An int, or one of JAX's symbolic sizes.


class Tensor(NamedTuple):
    """A value of the graph, with JAX's shape and dtype for it."""

    name: str
    shape: tuple[Size, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)


def cannot_export(what: str) -> InputError:
    return InputError(f"This model uses {what}, which has no ONNX form here. Export it as .stablehlo instead.")


def element_type(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def declared(name: str, shape: Sequence[Size], dtype: Any) -> onnx.ValueInfoProto:
    sizes = [size if isinstance(size, int) else str(size) for size in shape]
    return helper.make_tensor_value_info(name, element_type(dtype), sizes)


class Graph:
    """Equal nodes and constants are made once, and those that lead to no output are left out.

    A cast, a reshaping or a transposition starts from the source of the one before, so two that cancel leave nothing.
    """

    def __init__(self, batch: Size, batched_input: str) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._made: dict[Any, list[str]] = {}
        self._constants: dict[Any, str] = {}
        self.values: dict[str, np.ndarray] = {}
        self._sources: dict[tuple[str, str], Any] = {}  # By operator and result.
        self._numbers, self._batch = itertools.count(), batch
        first = self.constant([0], np.int64)
        self._batch_size = self.node("Gather", self.node("Shape", batched_input), first, axis=0)

    def new_name(self) -> str:
        return f"v{next(self._numbers)}"

    def constant(self, values: Any, dtype: Any = None) -> Tensor:
        array = np.asarray(values, dtype)
        if (key := (array.shape, array.dtype, array.tobytes())) not in self._constants:
            self._constants[key] = self.new_name()
            self.values[self._constants[key]] = array
        return Tensor(self._constants[key], array.shape, array.dtype)

    def nodes(self, operator: str, inputs: Sequence[Tensor | str], count: int, **attributes: Any) -> list[str]:
        names = [each if isinstance(each, str) else each.name for each in inputs]
        key = (operator, *names, count, repr(attributes))
        if key not in self._made:
            self._made[key] = [self.new_name() for _ in range(count)]
            self._nodes.append(helper.make_node(operator, names, self._made[key], **attributes))
        return self._made[key]

    def node(self, operator: str, *inputs: Tensor | str, **attributes: Any) -> str:
        return self.nodes(operator, inputs, 1, **attributes)[0]

    def sizes(self, sizes: Sequence[Size]) -> str:
        """As a vector of int64."""
        slopes, offsets = zip(*map(self._as_line, sizes), strict=True) if sizes else ((), ())
        if not any(slopes):
            return self.constant(offsets, np.int64).name
        grown = self.node("Mul", self.constant(slopes, np.int64), self._batch_size)
        return self.node("Add", grown, self.constant(offsets, np.int64))

    def _as_line(self, size: Size) -> tuple[int, int]:
        """The slope and the offset with which a size follows the batch size."""
        if _is_fixed(size):
            return 0, size
        for slope in (size // self._batch, *range(1, 9)):  # JAX divides only what has no offset.
            if _is_fixed(slope) and _is_fixed(offset := size - slope * self._batch):
                return slope, offset
        raise cannot_export(f"an axis of size {size}")

    def cast(self, tensor: Tensor, dtype: Any) -> Tensor:
        tensor = self._sources.get(("Cast", tensor.name), tensor)
        if tensor.dtype == dtype:
            return tensor
        if tensor.name in self.values:
            return self.constant(self.values[tensor.name], dtype)
        result = Tensor(self.node("Cast", tensor, to=element_type(dtype)), tensor.shape, np.dtype(dtype))
        if np.can_cast(tensor.dtype, dtype):  # Nothing was lost.
            self._sources["Cast", result.name] = tensor
        return result

    def reshape(self, tensor: Tensor, shape: Sequence[Size]) -> Tensor:
        if tensor.shape == tuple(shape):
            return tensor
        if source := self._sources.get(("Reshape", tensor.name)):
            return self.reshape(source, shape)
        if tensor.name in self.values:
            return self.constant(self.values[tensor.name].reshape(shape))
        is_free = sum(not _is_fixed(size) for size in shape) == 1
        sizes = self.sizes([size if _is_fixed(size) or not is_free else -1 for size in shape])
        result = Tensor(self.node("Reshape", tensor, sizes), tuple(shape), tensor.dtype)
        self._sources["Reshape", result.name] = tensor
        return result

    def expand(self, tensor: Tensor, shape: Sequence[Size]) -> Tensor:
        if tensor.shape == tuple(shape):
            return tensor
        tensor = self.unexpanded(tensor)
        result = Tensor(self.node("Expand", tensor, self.sizes(shape)), tuple(shape), tensor.dtype)
        self._sources["Expand", result.name] = tensor
        return result

    def unexpanded(self, tensor: Tensor) -> Tensor:
        return self._sources.get(("Expand", tensor.name), tensor)

    def transpose(self, tensor: Tensor, order: Sequence[int]) -> Tensor:
        order, shape = [*map(int, order)], tuple(tensor.shape[axis] for axis in order)
        if source := self._sources.get(("Transpose", tensor.name)):
            return self.transpose(source[0], [source[1][axis] for axis in order])
        if (small := self.unexpanded(tensor)) != tensor:
            return self.expand(self.transpose(small, order), shape)
        if (long := [axis for axis in order if tensor.shape[axis] != 1]) == sorted(long):
            return self.reshape(tensor, shape)
        if tensor.name in self.values:
            return self.constant(self.values[tensor.name].transpose(order))
        result = Tensor(self.node("Transpose", tensor, perm=order), shape, tensor.dtype)
        self._sources["Transpose", result.name] = tensor, order
        return result

    def finish(self, inputs: list[Tensor], outputs: dict[str, Tensor]) -> onnx.GraphProto:
        ends = [helper.make_node("Identity", [tensor.name], [name]) for name, tensor in outputs.items()]
        needed, kept = {*outputs}, []
        for node in reversed([*self._nodes, *ends]):
            if needed.intersection(node.output):
                needed.update(node.input)
                kept.append(node)
        return helper.make_graph(
            kept[::-1],
            "iofpl",
            [declared(*tensor) for tensor in inputs],
            [declared(name, tensor.shape, tensor.dtype) for name, tensor in outputs.items()],
            [numpy_helper.from_array(array, name) for name, array in self.values.items() if name in needed],
        )


def _is_fixed(size: Size) -> bool:
    return isinstance(size, int | np.integer)
