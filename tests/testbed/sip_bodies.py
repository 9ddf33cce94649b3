"""The headers and bodies of MCData's INVITE and 200 OK (TS 24.282)."""

from typing import NamedTuple

from .bodies import MULTIPART

SDP = "application/sdp"
INFO = "application/vnd.3gpp.mcdata-info+xml"
RESOURCE_LISTS = "application/resource-lists+xml"

Headers = dict[str, str | None]


class Content(NamedTuple):
    """A header whose value is None is left out."""

    headers: Headers
    body: bytes

    def with_headers(self, headers: Headers) -> "Content":
        return Content({**self.headers, **headers}, self.body)

    def replacing(self, old: str, new: str) -> "Content":
        if old.encode() not in self.body:
            raise ValueError(f"the body has no {old}")
        return Content(self.headers, self.body.replace(old.encode(), new.encode()))


def info(request_type: str | None, extensions: dict[str, object]) -> bytes:
    kind = f"<request-type>{request_type}</request-type>" if request_type else ""
    elements = "".join(f"<{name}>{value}</{name}>" for name, value in extensions.items())
    return ('<?xml version="1.0" encoding="UTF-8"?>\r\n<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0">'
            f"<mcdata-Params>{kind}<anyExt>{elements}</anyExt></mcdata-Params></mcdatainfo>").encode()


def resource_list(targets: list[str]) -> bytes:
    entries = "".join(f'<entry uri="{target}"/>' for target in targets)
    return ('<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists">'
            f"<list>{entries}</list></resource-lists>").encode()


def mixed(parts: dict[str, bytes]) -> Content:
    body = b"".join(f"--part\r\nContent-Type: {kind}\r\n\r\n".encode() + part + b"\r\n"
                    for kind, part in parts.items())
    return Content({"Content-Type": MULTIPART}, body + b"--part--\r\n")


def feature_tags(service: str) -> str:
    return (f"*;+g.3gpp.mcdata.{service};require;explicit, *;+g.3gpp.icsi-ref="
            f'"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata.{service}";require;explicit')


def invitation(service: str, description: bytes, targets: list[str],
               extensions: dict[str, object] | None = None) -> Content:
    parts = {SDP: description, INFO: info(f"one-to-one-{service}" if targets else None, extensions or {})}
    if targets:
        parts[RESOURCE_LISTS] = resource_list(targets)
    return mixed(parts).with_headers({"P-Asserted-Identity": "<sip:alice@example.org>", "Supported": "timer",
                                      "Accept-Contact": feature_tags(service)})


def described(description: bytes, extensions: dict[str, object] | None = None) -> Content:
    """For an answer or a later offer."""
    if extensions is None:
        return Content({"Content-Type": SDP}, description)
    return mixed({SDP: description, INFO: info(None, extensions)})
