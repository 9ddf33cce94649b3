"""The bodies that MCData clients send, and what a client reads from the one that comes back."""

import re
import urllib.parse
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


def msrp_path(address: str, port: int, name: str, scheme: str = "msrp") -> str:
    return f"{scheme}://{f'[{address}]' if ':' in address else address}:{port}/{name};tcp"


def msrp_line(port: int, path: str, setup: str | None, *attributes: str, cema: bool = True) -> str:
    protocol = "TCP/TLS/MSRP" if path.startswith("msrps:") else "TCP/MSRP"
    return "\r\n".join([f"m=message {port} {protocol} *", "a=accept-types:*", f"a=path:{path}",
                        *([f"a=setup:{setup}"] if setup else []), *["a=msrp-cema"] * cema, *attributes])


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


def attribute_of(body: bytes, name: str) -> str | None:
    """The value of the first such attribute, which is empty for a flag."""
    found = re.search(rf"^a={name}(?::([^\r\n]*))?\r?$", body.decode("latin-1"), re.MULTILINE)
    return (found[1] or "") if found else None


def path_of(body: bytes) -> str:
    path = attribute_of(body, "path")
    if not path:
        raise ValueError("the body has no a=path")
    return path


def first_hop(path: str) -> tuple[str, int]:
    """Where a client without CEMA connects."""
    uri = urllib.parse.urlsplit(path.split()[0])
    return uri.hostname or "", uri.port or 2855
