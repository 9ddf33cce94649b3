#!/usr/bin/python3
"""An example client of the gRPC API: gives a session more volume on the warning event, up to a ceiling.

    extend_limit.py SOCKET STEP_BYTES CEILING_BYTES

docs/integration.md says how to generate the two modules that it imports.
"""

import sys

import grpc
import relay_pb2
import relay_pb2_grpc


def main(socket: str, step: int, ceiling: int) -> None:
    relay = relay_pb2_grpc.RelayStub(grpc.insecure_channel(f"unix:{socket}"))
    events = relay.WatchEvents(relay_pb2.WatchEventsRequest(), wait_for_ready=True)
    events.initial_metadata()
    print("watching", flush=True)

    for event in events:
        if (event.type, event.limit) != (relay_pb2.EVENT_TYPE_LIMIT_NEAR, relay_pb2.LIMIT_KIND_VOLUME):
            continue
        session = event.session
        # A limit is a total, so the request is safe to repeat.
        total = min(session.limits.max_bytes + step, ceiling)
        if total <= session.limits.max_bytes:
            continue
        # "pass" is a keyword in Python.
        name = {"call_id": session.call_id, "from_tag": session.from_tag, "pass": getattr(session, "pass")}
        try:
            relay.SetLimits(relay_pb2.SetLimitsRequest(session=name, limits={"max_bytes": total}), timeout=10)
            print(f"{session.call_id} may use {total} bytes", flush=True)
        except grpc.RpcError as error:
            # The session may have ended since the event.
            if error.code() != grpc.StatusCode.NOT_FOUND:
                raise


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
