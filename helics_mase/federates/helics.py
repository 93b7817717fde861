"""The few functions of HELICS's C library that this package calls.

`import helics` parses the C header anew in every process, which takes longer than all else that a
broker does, and its wrappers copy vectors element by element. This loads the same library.
"""

from __future__ import annotations

import ctypes
import importlib.util
import os
from collections.abc import Callable
from ctypes import c_char_p, c_double, c_int, c_void_p
from pathlib import Path
from typing import Any

from helics_mase.errors import HelicsError, RunError

MAX_TIME = 9223372036.854774
OPTION_CONNECTIONS = 522
PROPERTY_TIME_DELTA = 137
Logger = ctypes.CFUNCTYPE(None, c_int, c_char_p, c_char_p, c_void_p)


class _Error(ctypes.Structure):
    _fields_ = (("code", ctypes.c_int32), ("message", c_char_p))


def _library_path() -> str:
    """Where the `helics` package looks."""
    spec = importlib.util.find_spec("helics")
    bundled = Path(spec.origin).parent / "install" if spec and spec.origin else Path()
    for root in (os.getenv("PYHELICS_INSTALL") or os.getenv("HELICS_INSTALL") or bundled, bundled):
        for pattern in ("lib*/libhelics.so", "lib*/libhelics.dylib", "bin/*helics.dll"):
            for path in Path(root).glob(pattern):
                return str(path)
    raise RunError(f"found no HELICS library in {bundled}; reinstall the `helics` package")


def _load(path: str) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(path)
    except OSError as error:
        advice = "reinstall the `helics` package"
        if path.endswith(".dll"):  # Windows does not say which of its dependencies is missing
            advice = (
                "it needs the Microsoft Visual C++ Redistributable; install that from "
                f"https://aka.ms/vs/17/release/vc_redist.x64.exe, or else {advice}"
            )
        raise RunError(f"cannot load the HELICS library {path} ({error}); {advice}") from None


_library = _load(_library_path())


def _plain(name: str, result: Any, *arguments: Any) -> Callable[..., Any]:
    function = _library[f"helics{name}"]
    function.restype, function.argtypes = result, arguments
    return function


def _checked(name: str, result: Any, *arguments: Any) -> Callable[..., Any]:
    function = _plain(name, result, *arguments, ctypes.POINTER(_Error))

    def call(*values: Any) -> Any:
        error = _Error()
        value = function(*values, error)
        if error.code:
            raise HelicsError(f"HELICS: {text(error.message)}")
        return value

    return call


def text(raw: bytes | None) -> str:
    return (raw or b"").decode(errors="replace")


_handle = c_void_p

create_federate = _checked("CreateCombinationFederateFromConfig", _handle, c_char_p)
create_value_federate = _checked("CreateValueFederateFromConfig", _handle, c_char_p)
federate_name = _plain("FederateGetName", c_char_p, _handle)
current_time = _checked("FederateGetCurrentTime", c_double, _handle)
set_time_property = _checked("FederateSetTimeProperty", None, _handle, c_int, c_double)
subscribe = _checked("FederateRegisterSubscription", _handle, _handle, c_char_p, c_char_p)
register_publication = _checked(
    "FederateRegisterTypePublication", _handle, _handle, *[c_char_p] * 3
)
global_error = _checked("FederateGlobalError", None, _handle, c_int, c_char_p)
close_library = _plain("CloseLibrary", None)
get_core = _checked("FederateGetCore", _handle, _handle)
get_endpoint = _checked("FederateGetEndpoint", _handle, _handle, c_char_p)
get_publication = _checked("FederateGetPublication", _handle, _handle, c_char_p)
get_input = _checked("FederateGetInputByIndex", _handle, _handle, c_int)
enter_initializing = _checked("FederateEnterInitializingMode", None, _handle)
enter_executing = _checked("FederateEnterExecutingMode", None, _handle)
request_time = _checked("FederateRequestTime", c_double, _handle, c_double)
request_time_async = _checked("FederateRequestTimeAsync", None, _handle, c_double)
request_time_complete = _checked("FederateRequestTimeComplete", c_double, _handle)
disconnect = _checked("FederateDisconnect", None, _handle)
set_global = _checked("FederateSetGlobal", None, _handle, c_char_p, c_char_p)
core_global_error = _checked("CoreGlobalError", None, _handle, c_int, c_char_p)
core_wait_for_disconnect = _checked("CoreWaitForDisconnect", c_int, _handle, c_int)

send = _checked("EndpointSendBytesTo", None, _handle, c_char_p, c_int, c_char_p)
send_at = _checked("EndpointSendBytesToAt", None, _handle, c_char_p, c_int, c_char_p, c_double)
has_message = _plain("EndpointHasMessage", c_int, _handle)
get_message = _plain("EndpointGetMessage", _handle, _handle)
message_size = _plain("MessageGetByteCount", c_int, _handle)
message_bytes = _plain("MessageGetBytesPointer", c_void_p, _handle)
clear_messages = _plain("FederateClearMessages", None, _handle)

publish_string = _checked("PublicationPublishString", None, _handle, c_char_p)
publish_double = _checked("PublicationPublishDouble", None, _handle, c_double)
publish_vector = _checked("PublicationPublishVector", None, _handle, c_void_p, c_int)
publication_option = _plain("PublicationGetOption", c_int, _handle, c_int)
input_option = _plain("InputGetOption", c_int, _handle, c_int)
is_updated = _plain("InputIsUpdated", c_int, _handle)
publication_type = _plain("InputGetPublicationType", c_char_p, _handle)
publication_unit = _plain("InputGetInjectionUnits", c_char_p, _handle)
_string_size = _plain("InputGetStringSize", c_int, _handle)
_get_string = _checked("InputGetString", None, _handle, c_void_p, c_int, ctypes.POINTER(c_int))
_byte_count = _plain("InputGetByteCount", c_int, _handle)
_get_bytes = _checked("InputGetBytes", None, _handle, c_void_p, c_int, ctypes.POINTER(c_int))

create_broker = _checked("CreateBroker", _handle, c_char_p, c_char_p, c_char_p)
broker_is_connected = _plain("BrokerIsConnected", c_int, _handle)
broker_set_logger = _checked("BrokerSetLoggingCallback", None, _handle, Logger, c_void_p)
broker_wait_for_disconnect = _checked("BrokerWaitForDisconnect", c_int, _handle, c_int)
broker_global_error = _checked("BrokerGlobalError", None, _handle, c_int, c_char_p)
broker_disconnect = _checked("BrokerDisconnect", None, _handle)
create_query = _plain("CreateQuery", _handle, c_char_p, c_char_p)
broker_query = _checked("QueryBrokerExecute", c_char_p, _handle, _handle)
federate_query = _checked("QueryExecute", c_char_p, _handle, _handle)
free_query = _plain("QueryFree", None, _handle)


def input_bytes(handle: Any) -> bytes:
    """An input's value as it was sent."""
    buffer, size = ctypes.create_string_buffer(_byte_count(handle) + 1), c_int()
    _get_bytes(handle, buffer, len(buffer), size)
    return buffer.raw[: size.value]


def input_string(handle: Any) -> str:
    buffer, size = ctypes.create_string_buffer(_string_size(handle) + 1), c_int()
    _get_string(handle, buffer, len(buffer), size)
    return text(buffer.value)
