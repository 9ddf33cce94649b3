"""The bodies that MCData clients send, and what a client reads from the one that comes back."""

import re
from typing import NamedTuple

MULTIPART = "multipart/mixed;boundary=part"


def connection_line(address: str) -> str:
    return f"c=IN {'IP6' if ':' in address else 'IP4'} {address}"


def sdp(address: str, *media: str) -> bytes:
    origin = "o=- 1 1 " + connection_line(address)[2:]
    lines = ["v=0", origin, "s=-", connection_line(address), "t=0 0", *media]
    return "".join(line + "\r\n" for line in lines).encode()


def tunnel_line(port: int, *attributes: str) -> str:
    return "\r\n".join([f"m=application {port} udp MCDATA", *attributes])


def msrp_path(address: str, port: int, name: str) -> str:
    return f"msrp://{f'[{address}]' if ':' in address else address}:{port}/{name};tcp"


def msrp_line(port: int, path: str, setup: str) -> str:
    return "\r\n".join([f"m=message {port} TCP/MSRP *", "a=accept-types:*", f"a=path:{path}",
                        f"a=setup:{setup}", "a=msrp-cema"])


def mcdata_info(key: int | None) -> bytes:
    extension = "" if key is None else f"<anyExt><gre-tunnel-key>{key}</gre-tunnel-key></anyExt>"
    return ('<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params>\r\n'
            f"<request-type>one-to-one-ipconn</request-type>{extension}\r\n"
            "</mcdata-Params></mcdatainfo>").encode()


def multipart(description: bytes, key: int | None) -> bytes:
    return (b"--part\r\nContent-Type: application/sdp\r\n\r\n" + description
            + b"\r\n--part\r\nContent-Type: application/vnd.3gpp.mcdata-info+xml\r\n\r\n" + mcdata_info(key)
            + b"\r\n--part--\r\n")


class Target(NamedTuple):
    """Where a body tells its receiver to send."""

    address: str
    port: int
    key: int | None


def target_of(body: bytes, position: int = 0) -> Target:
    session, *media = body.decode("latin-1").split("\nm=")
    addresses = re.findall(r"^c=IN IP[46] (\S+)", session + "\n" + media[position], re.MULTILINE)
    key = re.search(rb"<gre-tunnel-key>(\d+)<", body)
    return Target(addresses[-1], int(media[position].split()[1]), int(key[1]) if key else None)
