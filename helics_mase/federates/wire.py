"""Messages as bytes: MessagePack with plain arrays, behind a checksum. Nothing is unpickled."""

from __future__ import annotations

import struct
import zlib
from typing import Any

import msgpack
import numpy as np

from helics_mase.errors import RunError
from helics_mase.limits import MAX_MESSAGE_BYTES

_MAGIC = b"MAS1"
_HEAD = struct.Struct("<4sI")
_REAL, _COMPLEX, _SHAPED = 1, 2, 4  # an array's code; one with several axes begins with its shape
_TYPES = {_REAL: np.dtype("<f8"), _COMPLEX: np.dtype("<c16")}


def encode(message: dict[str, Any]) -> bytes:
    body = _packer.pack(message)
    if len(body) > MAX_MESSAGE_BYTES:
        raise RunError(
            f"a message of {len(body):,} bytes is over the limit of {MAX_MESSAGE_BYTES:,}; use "
            "more areas or fewer meters"
        )
    return _HEAD.pack(_MAGIC, zlib.crc32(body)) + body


def decode(data: bytes) -> dict[str, Any] | None:
    """None for anything that `encode` did not write."""
    if not _HEAD.size < len(data) <= MAX_MESSAGE_BYTES + _HEAD.size:
        return None
    body = memoryview(data)[_HEAD.size :]
    if _HEAD.unpack_from(data) != (_MAGIC, zlib.crc32(body)):
        return None
    try:
        message = msgpack.unpackb(body, ext_hook=_unpack)
    except (ValueError, TypeError, KeyError, IndexError, struct.error, msgpack.UnpackException):
        return None
    return message if isinstance(message, dict) else None


def _pack(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    code = _COMPLEX if value.dtype.kind == "c" else _REAL
    data = value.astype(_TYPES[code], copy=False).tobytes()
    if value.ndim != 1:
        code, data = (
            code | _SHAPED,
            struct.pack(f"<B{value.ndim}I", value.ndim, *value.shape) + data,
        )
    return msgpack.ExtType._make((code, data))  # its constructor's checks take as long as the rest


def _unpack(code: int, data: bytes) -> np.ndarray:
    if not code & _SHAPED:
        return np.frombuffer(data, _TYPES[code]).copy()
    shape = struct.unpack_from(f"<{data[0]}I", data, 1)
    flat = np.frombuffer(data, _TYPES[code - _SHAPED], offset=1 + 4 * len(shape))
    return flat.reshape(shape).copy()


_packer = msgpack.Packer(default=_pack)  # kept, since a new one allocates a large buffer
