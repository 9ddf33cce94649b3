"""The SIP status and warning that each refusal carries."""

import pytest

from sip_side import ANSWER, file_offer, live_calls, sip_refusal, with_info
from testbed import bodies

# TS 24.282 clause 4.9.2.
IN_ONE_REQUEST = "due to exceeding the maximum amount of data that can be sent in a single request"
WARNINGS = {
    199: "expected MIME bodies not in the request",
    202: f"user not authorised for one-to-one MCData communications {IN_ONE_REQUEST}",
    208: f"user not authorised for MCData communications on this group identity {IN_ONE_REQUEST}",
    217: "user not authorised for SDS communications on this group identity due to message size",
    218: "user not authorised for one-to-one SDS communications due to message size",
    219: "user not authorised for FD communications on this group identity due to file size",
    220: "user not authorised for FD communications due to file size",
}


def forbidden(warning):
    return {"sip-status": "403", "sip-warning": f"{warning} {WARNINGS[warning]}"}


@pytest.mark.parametrize("request_type, group, limit, warning", [
    ("one-to-one-fd", False, "max_bytes", 202),
    ("one-to-one-sds", False, "max_bytes_from_caller", 202),
    ("group-fd", False, "max_bytes", 208),
    ("group-sds", True, "max_message_bytes", 217),
    ("one-to-one-sds-session", False, "max_message_bytes", 218),
    ("", True, "max_message_bytes", 219),
    ("adhoc-group-fd-session", False, "max_message_bytes", 219),
    ("adhoc-group-fd-session", False, "max_bytes", 208),
    ("adhoc-group-sds-session", False, "max_message_bytes", 217),
    ("one-to-one-fd", False, "max_message_bytes", 220),
])
def test_too_much_data_is_refused_with_its_warning(bed, request_type, group, limit, warning):
    def offer(size):
        body = with_info(f"<request-type>{request_type}</request-type>", file_offer(size))
        return bed.call().offer(**body, group=group, limits={limit: 1000})

    assert sip_refusal(lambda: offer(1001)) == ("PERMISSION_DENIED", forbidden(warning))
    assert live_calls(bed) == []
    offer(1000)


def test_other_refusals_have_their_sip_status(bed):
    only_info = {"body": bodies.mcdata_info(None), "content_type": "application/vnd.3gpp.mcdata-info+xml"}
    for request in ({"body": b""}, only_info):
        assert sip_refusal(lambda: bed.call().offer(**request)) == ("INVALID_ARGUMENT", forbidden(199))
    assert sip_refusal(lambda: bed.call().offer(b"junk")) == ("INVALID_ARGUMENT", {"sip-status": "488"})
    assert sip_refusal(lambda: bed.call().answer(ANSWER)) == ("NOT_FOUND", {"sip-status": "481"})
