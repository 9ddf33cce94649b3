"""The gRPC API, called as any client would: from the published proto file."""

import functools
import importlib.util
import pathlib
import subprocess
import tempfile
from collections.abc import Callable
from typing import Any

import grpc

from .relay import ROOT


@functools.cache
def compile_proto(path: str) -> Any:
    source = ROOT / path
    name = f"{source.stem}_pb2"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["protoc", f"-I{source.parent}", f"--python_out={folder}", source.name], check=True)
        specification = importlib.util.spec_from_file_location(name, f"{folder}/{name}.py")
        assert specification and specification.loader
        module = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(module)
        return module


def messages() -> Any:
    return compile_proto("control/api/relay.proto")


class Api:
    """api.Offer(session={...}, body=b"...") calls that method with those fields."""

    def __init__(self, socket: pathlib.Path) -> None:
        options = [("grpc.initial_reconnect_backoff_ms", 50), ("grpc.max_reconnect_backoff_ms", 100)]
        self._channel = grpc.insecure_channel(f"unix:{socket}", options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = messages().DESCRIPTOR.services_by_name["Relay"].methods_by_name[name]
        request = getattr(messages(), method.input_type.name)
        reply = getattr(messages(), method.output_type.name)
        kind = self._channel.unary_stream if name == "WatchEvents" else self._channel.unary_unary
        call = kind(f"/mcrelay.v1.Relay/{name}", request.SerializeToString, reply.FromString)
        return lambda **fields: call(request(**fields), timeout=60, wait_for_ready=True)

    def close(self) -> None:
        self._channel.close()
