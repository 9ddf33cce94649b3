"""What the SIP side sends to the relay, and what it reads back."""

import grpc
import pytest

from testbed import bodies

OFFER = bodies.sdp("192.0.2.10", bodies.tunnel_line(5000))
ANSWER = bodies.sdp("192.0.2.20", bodies.tunnel_line(6000))


def live_calls(bed):
    return [session.call_id for session in bed.api.ListSessions().sessions]


def sip_refusal(action):
    """The status of a request that must fail, and its trailing metadata."""
    with pytest.raises(grpc.RpcError) as failure:
        action()
    return failure.value.code().name, dict(failure.value.trailing_metadata())


def with_info(parameters, description=OFFER):
    body = bodies.multipart(description, None)
    body = body.replace(b"<request-type>one-to-one-ipconn</request-type>", parameters.encode())
    return {"body": body, "content_type": bodies.MULTIPART}


def file_offer(size):
    line = bodies.msrp_line(9, bodies.msrp_path("192.0.2.10", 9, "alice"), "active", "a=sendonly",
                            f'a=file-selector:name:"map.png" size:{size}', cema=False)
    return bodies.sdp("192.0.2.10", line)
