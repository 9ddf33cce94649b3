"""One side of one SIP call, played by SIPp. The scenarios are in sipp/."""

import email.parser
import pathlib
import re
import secrets
import socket
import subprocess
import tempfile

from .network import Host
from .sip_bodies import Content
from .waiting import wait_for

SCENARIOS = pathlib.Path(__file__).with_name("sipp")
RECEIVED = re.compile(rb"UDP message received \[(\d+)\] bytes :\n\n")


class SipMessage:
    def __init__(self, data: bytes) -> None:
        self.start_line, _, rest = data.decode("latin-1").partition("\r\n")
        self.headers = email.parser.HeaderParser().parsestr(rest)
        self.body = data.partition(b"\r\n\r\n")[2]

    @property
    def status(self) -> int:
        """0 in a request."""
        return int(self.start_line.split()[1]) if self.start_line.startswith("SIP/") else 0

    @property
    def method(self) -> str:
        return str(self.headers["CSeq"]).split()[1]


class Phone:
    """With a Call-ID it calls at once, and without one it waits for a call."""

    def __init__(self, host: Host, address: tuple[str, int], proxy: str, content: Content,
                 call_id: str | None = None, tag: str | None = None) -> None:
        self._host = host
        self._address = address
        self._taken: set[bytes] = set()
        self._temporary = tempfile.TemporaryDirectory(prefix="sipp-")
        self._folder = pathlib.Path(self._temporary.name)
        self.prepare(content)

        role, name = ("caller", "alice") if call_id else ("callee", "mcdata")
        steps = "".join((SCENARIOS / f"{part}.xml").read_text() for part in (role, "dialog"))
        (self._folder / "scenario.xml").write_text(f'<?xml version="1.0"?>\n<scenario>\n{steps}</scenario>\n')
        command = ["sipp", proxy, "-rsa", proxy, "-sf", str(self._folder / "scenario.xml"), "-m", "1",
                   "-r", "1000", "-i", address[0], "-p", str(address[1]), "-ci", "127.0.0.1", "-nostdin",
                   "-key", "name", name, "-key", "tag", tag or secrets.token_hex(4), "-timeout", "300",
                   "-trace_msg", "-message_file", "messages", *(["-cid_str", call_id] if call_id else [])]
        with open(self._folder / "errors", "wb") as errors:
            self._process = subprocess.Popen(host.command(*command), cwd=self._folder, stderr=errors,
                                             stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL,
                                             start_new_session=True)

    def wait_until_listening(self) -> None:
        def listens() -> bool:
            with self._host.entered():
                return f":{self._address[1]:04X} " in pathlib.Path("/proc/thread-self/net/udp").read_text()

        wait_for(listens, "SIPp to listen")

    def prepare(self, content: Content) -> None:
        """Sets what goes into its next offer or answer."""
        lines = (f"{name}: {value}\r\n" for name, value in content.headers.items() if value is not None)
        (self._folder / "headers").write_bytes("".join(lines).encode())
        # SIPp ends the last line itself.
        (self._folder / "body").write_bytes(content.body.removesuffix(b"\r\n"))

    def received(self) -> list[bytes]:
        path = self._folder / "messages"
        trace = path.read_bytes() if path.exists() else b""
        return [trace[each.end():each.end() + int(each[1])] for each in RECEIVED.finditer(trace)
                if each.end() + int(each[1]) <= len(trace)]

    def request(self, method: str) -> SipMessage:
        """Waits for the next such request."""
        return self._next(method, range(0, 1))

    def response(self, method: str = "INVITE") -> SipMessage:
        """Waits for the next final response."""
        return self._next(method, range(200, 700))

    def _next(self, method: str, statuses: range) -> SipMessage:
        def find() -> SipMessage | None:
            has_exited = self._process.poll() is not None
            for data in self.received():
                message = SipMessage(data)
                if data not in self._taken and message.method == method and message.status in statuses:
                    self._taken.add(data)
                    return message
            if has_exited:
                raise RuntimeError(f"SIPp ended without that {method}: {self._errors()}")
            return None

        return wait_for(find, f"a message of {method}")

    def cue(self, action: str) -> None:
        """Makes it go on at that place in dialog.xml."""
        call_id = SipMessage(self.received()[0]).headers["Call-ID"]
        cue = (f"CUE-{action} sip:cue SIP/2.0\r\nCall-ID: {call_id}\r\nCSeq: 1 CUE\r\n"
               f"To: <sip:{secrets.token_hex(4)}@example.org>\r\nContent-Length: 0\r\n\r\n")
        with self._host.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.sendto(cue.encode(), self._address)

    def wait_until_done(self) -> None:
        """Raises unless SIPp found the whole call in order."""
        if self._process.wait(timeout=15) != 0:
            raise RuntimeError(f"SIPp exited with {self._process.returncode}: {self._errors()}")

    def _errors(self) -> str:
        return (self._folder / "errors").read_text(errors="replace")

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._temporary.cleanup()
