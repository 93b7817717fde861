"""The topics that a federate reads from other people's."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from helics_mase.errors import InputError
from helics_mase.federates import helics as api


class Subscriptions:
    def __init__(self, federate: Any, config: list[dict[str, Any]]) -> None:
        self._inputs = {
            item["key"]: (api.get_input(federate, index), item["type"])
            for index, item in enumerate(config)
        }

    def check(self) -> None:
        """HELICS itself only warns of a mistyped subscription, which then reads -1e49 for ever."""
        if unpublished := [
            repr(topic)
            for topic, (handle, _) in self._inputs.items()
            if not api.input_option(handle, api.OPTION_CONNECTIONS)
        ]:
            raise InputError(f"no federate publishes the topic {' or '.join(unpublished)}")

    def read(self, topic: str) -> Any:
        handle, kind = self._inputs[topic]
        if not api.is_updated(handle):
            return None
        if kind == "complex":
            real, imaginary = ctypes.c_double(), ctypes.c_double()
            api.get_complex(handle, real, imaginary)
            return complex(real.value, imaginary.value)
        if kind == "vector":
            vector, size = np.empty(max(api.vector_size(handle), 1)), ctypes.c_int()
            api.get_vector(handle, vector.ctypes.data, len(vector), size)
            return vector[: size.value].tolist()
        return api.get_double(handle)
