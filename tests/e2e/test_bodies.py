"""Bodies as other stacks write them, through the daemons and on to traffic."""

import pytest

from parties import Leg
from testbed.bodies import msrp_line, sdp, target_of, tunnel_line

ALICE, BOB = "192.0.2.10", "192.0.2.20"
CLEAN = sdp(ALICE, tunnel_line(5000, "a=sendrecv"))
ADDRESS = b"c=IN IP4 192.0.2.10\r\n"
UNTIDY = {
    "no final line ending": CLEAN.rstrip(),
    "blank lines": CLEAN.replace(b"t=0 0\r\n", b"t=0 0\r\n\r\n") + b"\r\n",
    "bare LF": CLEAN.replace(b"\r\n", b"\n"),
    "a BOM": b"\xef\xbb\xbf" + CLEAN,
    "b= after a=": CLEAN + b"b=AS:64\r\n",
    "c= after t=": CLEAN.replace(ADDRESS + b"t=0 0\r\n", b"t=0 0\r\n" + ADDRESS),
    "an empty s=": CLEAN.replace(b"s=-", b"s="),
    "a media-level c=": sdp("192.0.2.99", tunnel_line(5000)) + ADDRESS,
}

ENCRYPTED = (
    '<m:mcdata-calling-user-id type="Encrypted"><x:EncryptedData xmlns:x="http://www.w3.org/2001/04/xmlenc#">'
    "<x:CipherData><x:CipherValue>Nzc=</x:CipherValue></x:CipherData></x:EncryptedData>"
    "</m:mcdata-calling-user-id>"
)
# The extensions of each generation of the schema.
EXTENSIONS = {
    "first": "",
    "with the key": "<m:pre-established-session-ind>false</m:pre-established-session-ind>",
    "latest": "<m:emergency-ind>false</m:emergency-ind><m:user-requested-priority>77"
    "</m:user-requested-priority><other xmlns='urn:example'><gre-tunnel-key>77</gre-tunnel-key></other>",
}


@pytest.mark.parametrize("case", UNTIDY)
def test_untidy_sdp_gives_the_same_session_and_keeps_its_bytes(bed, case):
    call = bed.call()
    offered = call.offer(UNTIDY[case]).body
    callee = call.answer(sdp(BOB, tunnel_line(6000))).session.media[0].legs[1]
    assert offered == UNTIDY[case].replace(b"c=IN IP4 192.0.2.10", b"c=IN IP4 192.0.2.1").replace(
        b" 5000 ", b" %d " % callee.relay_port
    )
    caller = call.show().media[0].legs[0]
    assert (caller.remote_address, caller.remote_port) == (ALICE, 5000)


def test_audio_between_two_chats_still_points_at_its_author(bed):
    chat = msrp_line(7000, "msrp://192.0.2.10:7000/a;tcp", "actpass")
    offered = bed.call().offer(sdp(ALICE, chat, "m=audio 4000 RTP/AVP 0", "m=message 0 TCP/MSRP *")).body
    assert target_of(offered, 0).address == "192.0.2.1"
    assert [target_of(offered, position)[:2] for position in (1, 2)] == [(ALICE, 4000), (ALICE, 0)]


@pytest.mark.parametrize("generation", EXTENSIONS)
def test_only_the_key_s_digits_the_address_and_the_lengths_change(bed, generation):
    def part(content_type, content):
        headers = f"--b\r\nX-Extra: 1\r\ncontent-TYPE: {content_type}\r\nContent-Length:   {len(content)}"
        return f"{headers}\r\n\r\n{content}\r\n"

    def body(address, key):
        info = (
            f'<m:mcdatainfo xmlns:m="urn:3gpp:ns:mcdataInfo:1.0"><m:mcdata-Params>{ENCRYPTED}<m:anyExt>'
            f"<!-- 77 -->{EXTENSIONS[generation]}<m:gre-tunnel-key>\n {key} </m:gre-tunnel-key>"
            "</m:anyExt></m:mcdata-Params></m:mcdatainfo>"
        )
        description = sdp(BOB, tunnel_line(0)).decode().replace(f"c=IN IP4 {BOB}", f"c=IN IP4 {address}")
        return (
            part("application/resource-lists+xml", '<resource-lists><entry uri="sip:b"/></resource-lists>')
            + part("Application/Vnd.3gpp.MCData-Info+XML", info)
            + part("application/vnd.3gpp.mcdata-location-info+xml", "<location-info/>")
            + part("application/sdp", description)
            + "--b--"
        ).encode()

    call = bed.call()
    target = target_of(call.offer(sdp(ALICE, tunnel_line(0))).body)
    reply = call.answer(body(BOB, 77), content_type='Multipart/Mixed; Boundary="b"', relay_gre_key=123456)
    assert reply.body == body("192.0.2.1", 123456)
    assert Leg(bed.alice, ALICE, 0, target, 123456).send() == {"forwarded": 1}
    Leg(bed.bob, BOB, 0, target, 77).expect()
