"""A hosts file and a DNS server that only one relay sees."""

import contextlib
import pathlib
import queue
import select
import socket
import tempfile
import threading

from scapy.layers.dns import DNS, DNSRR

RECORD_TYPES = {1: "A", 28: "AAAA"}
NO_SUCH_NAME = 3


class Names:
    """Give it to a bed before the relay starts. A name in `silent` gets no answer until `speak`."""

    def __init__(self, bed):
        self.records, self.silent, self.asked = {}, set(), []
        self._host, self._unanswered = bed.host, queue.SimpleQueue()
        self._open = contextlib.ExitStack()
        self._folder = pathlib.Path(self._open.enter_context(tempfile.TemporaryDirectory()))
        self.hosts_file = self._folder / "hosts"
        self.hosts_file.touch()
        (self._folder / "resolv.conf").write_text("nameserver 127.0.0.1\nsearch .\n")
        self._socket = self._open.enter_context(bed.host.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._socket.bind(("127.0.0.1", 53))
        self._closing = threading.Event()
        self._server = threading.Thread(target=self._serve, daemon=True)
        self._server.start()
        bed.relay.host = self

    def command(self, *words):
        """Runs a daemon in a mount namespace of its own, so the machine's files stay as they are."""
        script = ('mount --bind "$0/hosts" /etc/hosts && mount --bind "$0/resolv.conf" /etc/resolv.conf'
                  ' && exec "$@"')
        return self._host.command("unshare", "--mount", "sh", "-c", script, str(self._folder), *words)

    def speak(self):
        self.silent.clear()
        while not self._unanswered.empty():
            self._answer(*self._unanswered.get())

    def close(self):
        self._closing.set()
        self._server.join()
        self._open.close()

    def _serve(self):
        while not self._closing.is_set():
            if select.select([self._socket], [], [], 0.05)[0]:
                data, client = self._socket.recvfrom(2048)
                self._answer(DNS(data), client)

    def _answer(self, query, client):
        question = query.qd[0]
        name, kind = question.qname.decode().rstrip("."), RECORD_TYPES[question.qtype]
        self.asked.append(name)
        if name in self.silent:
            self._unanswered.put((query, client))
            return
        found = [each for each in self.records.get(name, ()) if (":" in each) == (kind == "AAAA")]
        head = DNS(id=query.id, qr=1, ra=1, rcode=0 if name in self.records else NO_SUCH_NAME, qd=question,
                   ancount=len(found))
        records = (bytes(DNSRR(rrname=question.qname, type=kind, rdata=each)) for each in found)
        self._socket.sendto(bytes(head) + b"".join(records), client)
