"""Many OpenDSS elements read or written in one call, by handle and never through script text."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.network.circuit import Circuit
from helics_mase.network.opendss import context_of, ffi, lib

_KEEP_Y = lib.SetterFlags_AvoidFullRecalc


class Batch:
    """Elements of a circuit. To get or set a property they must all be of one class."""

    def __init__(self, circuit: Circuit, names: Iterable[str]) -> None:
        self._dss = circuit.dss  # the handles are valid only while the engine lives
        self._context = context_of(circuit.dss)
        handles = []
        for name in names:
            if lib.ctx_Circuit_SetActiveElement(self._context, name.encode()) < 0:
                raise KeyError(name)
            handles.append(lib.ctx_CktElement_Get_Pointer(self._context))
        self._elements = ffi.new("void*[]", handles or [ffi.NULL]), len(handles)
        self._result = ffi.gc(ffi.new("double**"), lib.DSS_Dispose_PDouble), ffi.new("int32_t[4]")

    def get(self, name: str) -> Floats:
        return self._read(lib.Batch_GetFloat64S, name.encode())

    def set(self, columns: dict[str, Any], refresh: bool = False) -> None:
        """Set numeric properties, in order. NaN leaves an element's value as it is.

        OpenDSS corrects for an outdated admittance of a load or generator by an injected current,
        so the system matrix need not be rebuilt. `refresh` rebuilds it all the same.
        """
        changed = lib.ctx_YMatrix_Get_SystemYChanged(self._context)
        flags = lib.SetterFlags_SkipNA | (0 if refresh else _KEEP_Y)
        lib.Batch_BeginEdit(*self._elements)
        for name, column in columns.items():
            values = np.empty(self._elements[1])
            values[:] = column
            pointer = ffi.from_buffer("double[]", values)
            lib.Batch_Float64ArrayS(
                *self._elements, name.encode(), lib.BatchOperation_Set, pointer, flags
            )
        lib.Batch_EndEdit(*self._elements, len(columns))
        if not refresh:
            lib.ctx_YMatrix_Set_SystemYChanged(self._context, changed)

    def choose(self, name: str, value: int) -> None:
        """Set a whole-numbered property, such as a model or the active winding."""
        lib.Batch_Int32S(*self._elements, name.encode(), lib.BatchOperation_Set, value, 0)

    def drop_shapes(self) -> None:
        for name in (b"Daily", b"Yearly", b"Duty"):
            lib.Batch_SetObjectS(*self._elements, name, ffi.NULL, 0)

    def total_powers(self) -> Complexes:
        """kVA into each terminal."""
        return self._read(lib.Alt_CEBatch_Get_TotalPowers).view(complex)

    def powers(self) -> Complexes:
        """kVA into each conductor of each terminal."""
        return self._read(lib.Alt_CEBatch_Get_Powers).view(complex)

    def currents(self) -> Complexes:
        """Amperes into each conductor of each terminal."""
        return self._read(lib.Alt_CEBatch_Get_Currents).view(complex)

    def _read(self, function: Any, *arguments: bytes) -> Floats:
        if not self._elements[1]:
            return np.empty(0)
        data, count = self._result
        function(data, count, *self._elements, *arguments)
        return np.frombuffer(ffi.buffer(data[0], 8 * count[0])).copy()
