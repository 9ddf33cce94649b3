"""What a running relay offers to other programs, as lines of text. All of it is asked of the programs."""

import json
import re
import socket
import subprocess

import grpc
from google.protobuf import descriptor_pb2, empty_pb2, unknown_fields

from deploy.test_manual import commands, options_of
from testbed import bodies, ng
from testbed.relay import DAEMONS, PROGRAMS

NG_PORT = 2223
NG_COMMANDS = ("ping", "offer", "answer", "query", "block media", "unblock media", "delete")
Field = descriptor_pb2.FieldDescriptorProto


def fields_numbered(number, encoded):
    found = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(encoded))
    return [bytes(field.data) for field in found if field.field_number == number]


def reflected_files(bed, symbol):
    """The proto files that gRPC reflection gives for a name."""
    request = bytes([4 << 3 | 2, len(symbol)]) + symbol.encode()
    with grpc.insecure_channel(f"unix:{bed.relay.socket}") as channel:
        ask = channel.stream_stream("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo")
        (reply,) = ask(iter([request]), timeout=15)
    return [descriptor_pb2.FileDescriptorProto.FromString(file)
            for files in fields_numbered(4, reply) for file in fields_numbered(1, files)]


def api_of(bed):
    file = reflected_files(bed, "mcrelay.v1.Relay")[0]
    for method in file.service[0].method:
        reply = "stream " * method.server_streaming + method.output_type
        yield f"rpc {method.name} {method.input_type} {reply}"
    for message in file.message_type:
        for field in message.field:
            shape = "repeated " * (field.label == Field.LABEL_REPEATED) + "optional " * field.proto3_optional
            kind = field.type_name or Field.Type.Name(field.type)
            yield f"field {message.name}.{field.name} = {field.number} {shape}{kind}"
    for enum in file.enum_type:
        yield from (f"enum {value.name} = {value.number}" for value in enum.value)


def command_lines():
    for program in (*DAEMONS, "mcrelayctl"):
        yield from (f"flag {program} {option}" for option in options_of(program))
    for command in commands():
        yield f"command {command}"
        yield from (f"flag mcrelayctl {command} {option}" for option in options_of("mcrelayctl", command))


def paths_in(value, path=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from paths_in(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from paths_in(inner, path + "[]")
    elif value is not None:
        yield f"{path} " + {str: "text", bool: "flag"}.get(type(value), "number")


def outputs_of(bed, event_count):
    names = ("--call-id", "surveyed", "--from-tag", "a")
    body = bodies.sdp(bed.alice.address, bodies.tunnel_line(5000))
    for words in (("offer", *names), ("answer", *names, "--to-tag", "b", "--gre-key", "4"), ("show", *names),
                  ("delete", *names), ("status",), ("stats",), ("list",), ("reload",)):
        output = json.loads(bed.relay.ctl("--json", *words, body=body))
        yield from (f"json {words[0]} {path}" for path in paths_in(output))
    for words in (("usage",), ("events", "--after", "0", "--count", str(event_count)),
                  ("top", "--count", "1", "--interval", "100ms")):
        for line in bed.relay.ctl("--json", *words).splitlines():
            yield from (f"json {words[0]} {path}" for path in paths_in(json.loads(line)))
    findings = json.loads(bed.relay.try_ctl("--json", "doctor", "--config", str(bed.relay.config)).stdout)
    yield from (f"json doctor {path}" for path in paths_in(findings))
    columns = bed.relay.ctl("usage", "--csv").decode().splitlines()[0].split(",")
    yield from (f"csv usage {position} {name}" for position, name in enumerate(columns, 1))


def metrics_of(bed):
    text = bed.scrape()
    yield from (f"metric {typed}" for typed in re.findall(r"^# TYPE (.*)", text, re.MULTILINE))
    for name, labels in re.findall(r"^(\w+)\{(.*)\}", text, re.MULTILINE):
        for label, value in re.findall(r'(\w+)="([^"]*)"', labels):
            is_a_word = label in ("reason", "kind", "state", "limit", "priority")
            yield f"label {name} {label}" + f"={value}" * is_a_word


def configuration_keys_among(candidates, folder):
    """A key that the relay knows may have a bad value, but is not unknown."""
    file = folder / "probe.toml"
    for key in candidates:
        table, _, name = key.rpartition(".")
        heading = "[[interface]]" if table == "interface" else f"[{table}]" * bool(table)
        file.write_text(f"{heading}\n{name} = 1\n")
        done = subprocess.run([PROGRAMS["mcrelayd"], "--config", file, "--check"], capture_output=True)
        if b": unknown " not in done.stderr:
            yield f"config {key}"


def ng_of(bed, candidates):
    """The relay passes over a key that it does not know, and refuses a dictionary in one that it reads."""
    call = {"call_id": "surveyed-by-ng", "from_tag": "a"}
    body = bodies.sdp(bed.alice.address, bodies.tunnel_line(0))
    with bed.host.socket(socket.AF_INET, socket.SOCK_DGRAM) as connection:
        connection.connect(("127.0.0.1", NG_PORT))
        ask = ng.UdpClient(connection)
        for command in ("offer", "answer", "query", "delete"):
            for key in candidates:
                request = {"command": command, "sdp": "", "attach-leg": "leg", key: {"a": {}}}
                if ask.exchange(ng.encode(request)).get("error-reason", "").startswith(f"{key} "):
                    yield f"ng-request {command} {key}"
        flags = "max-bytes=1000 max-time=1h max-message-bytes=100 gre-key=5"
        replies = {command: ask(command, flags, **call, sdp=body, to_tag="b" * (command == "answer"))
                   for command in NG_COMMANDS}
        replies["refusal"] = ask("offer", **call, sdp="v=0")
        replies["query-after-refusal"] = ask("query", **call)
        replies["query-of-a-leg"] = ask("query", call_id="leg-erin")
        replies["delete-of-nothing"] = ask("delete", call_id="nothing")
        bed.api.Drain()
        replies["load-limit"] = ask("offer", **call, sdp=body)
        bed.api.Drain(cancel=True)
    for name, reply in replies.items():
        yield f"ng-reply {name} result={reply['result']}"
        yield from (f"ng-reply {name} {path}" for path in paths_in(reply))


def survey(bed, event_count, configuration_keys, ng_keys):
    """The bed has the sessions of `release_calls`. No program lists its keys, so these are tried."""
    return {*api_of(bed), *command_lines(), *outputs_of(bed, event_count), *metrics_of(bed),
            *configuration_keys_among(configuration_keys, bed.relay.folder), *ng_of(bed, ng_keys)}
