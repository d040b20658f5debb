"""Named arrays in JSON, each as its type, its shape and its bytes in base64."""

import base64
import math
from typing import Any

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.packed import Packed, PackedArray

_BYTES = {"float32": 4, "complex64": 8}
_MAX_AXES, _MAX_LENGTH = 2, 1 << 24  # An array without items could claim any other axis.


def to_json(packed: Packed) -> dict[str, Any]:
    return {
        name: {"type": kind, "shape": list(shape), "data": base64.b64encode(data).decode()}
        for name, kind, shape, data in packed
    }


def from_json(content: Any, key: str) -> Packed:
    """`key` names the content in errors."""
    if not isinstance(content, dict):
        raise InputError(f"{key} in metadata must be an object of arrays")
    return tuple(_array(name, entry, f"{key}.{name[:60]!r}") for name, entry in content.items())


def _array(name: str, entry: Any, key: str) -> PackedArray:
    match entry:
        case {"type": str(kind), "shape": list(shape), "data": str(text)} if kind in _BYTES:
            pass
        case _:
            raise InputError(
                f"{key} in metadata must have a type ({', '.join(_BYTES)}), a shape and data"
            )
    if len(shape) > _MAX_AXES or not all(type(n) is int and 0 <= n <= _MAX_LENGTH for n in shape):
        raise InputError(f"{key} in metadata has the shape {shape!r:.60}")
    try:
        data = base64.b64decode(text, validate=True)
    except ValueError:
        raise InputError(f"the data of {key} in metadata is not base64") from None
    if len(data) != math.prod(shape) * _BYTES[kind]:
        raise InputError(f"{key} in metadata has {len(data)} bytes, not {kind} of shape {shape}")
    return PackedArray(name, kind, tuple(shape), data)
