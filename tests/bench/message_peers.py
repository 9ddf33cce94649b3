"""What the message relay is measured against."""

from typing import Self

from testbed.waiting import wait_for

from .message_rig import MSRP_PORT, PARTY_ADDRESS, RELAY_ADDRESS, Call, MessageRelay, new_uri
from .rig import PEER_CORE


class NoRelay(MessageRelay):
    """The load client connects to itself, which shows how fast it can go."""

    def __init__(self) -> None:
        super().__init__("The client alone, over loopback", 0)

    def start(self) -> Self:
        self.plug_parties()
        return self


class Server(MessageRelay):
    """All of its processes run on the peer's core. `command` is followed by the configuration file."""

    def __init__(self, name: str, command: str, configuration: str) -> None:
        super().__init__(name, 0)
        self._file = self.folder / "configuration"
        self._file.write_text(configuration)
        self._command = command.split()

    def start(self) -> Self:
        self.plug_parties()
        self.spawn("taskset", "-c", str(PEER_CORE), *self._command, str(self._file))
        wait_for(lambda: f":{MSRP_PORT}" in self.host.run("ss", "-tln"), self.name)
        self.freeze()
        return self


class Kamailio(Server):
    """Answers each SEND, forwards it by its To-Path and takes the 200. It checks no session and no limit.

    It is slower with its default allocator, with `sipmsg`, and with more than one reader on its one core.
    """

    def __init__(self) -> None:
        super().__init__(
            "Kamailio",
            "kamailio -DD -E -m 512 -M 32 -x tlsf -X tlsf -f",
            f"""#!KAMAILIO
            debug=0
            auto_aliases=no
            disable_sctp=yes
            listen=tcp:{RELAY_ADDRESS}:{MSRP_PORT}
            tcp_children=1
            tcp_accept_no_cl=yes
            tcp_rd_buf_size=16384
            tcp_conn_wq_max=16777216
            tcp_wq_max=268435456
            loadmodule "msrp.so"
            modparam("msrp", "sipmsg", 0)
            request_route {{ exit; }}
            event_route[msrp:frame-in] {{
                if (msrp_is_request()) {{
                    msrp_reply("200", "OK");
                    msrp_relay();
                }}
            }}
            """,
        )

    def new_call(self) -> Call:
        sender, relay, receiver = new_uri(), new_uri(RELAY_ADDRESS, MSRP_PORT), new_uri()
        return Call(sender, f"{relay} {receiver}", receiver, f"{relay} {sender}", first_hop=relay)


class HaProxy(Server):
    """Passes the bytes of one session in TCP mode, without reading them."""

    def __init__(self, splices: bool, buffer_size: int) -> None:
        super().__init__(
            f"HAProxy, {'splicing' if splices else 'copying'} {buffer_size // 1024} KiB",
            "haproxy -db -f",
            f"""global
                nbthread 1
                maxconn 100
                tune.{'pipesize' if splices else 'bufsize'} {buffer_size}
            listen msrp
                mode tcp
                {'option splice-request' if splices else ''}
                timeout connect 10s
                timeout client 1m
                timeout server 1m
                bind {RELAY_ADDRESS}:{MSRP_PORT}
                server receiver {PARTY_ADDRESS}:{MSRP_PORT}\n""",
        )

    def new_call(self) -> Call:
        sender, receiver = new_uri(), new_uri(port=MSRP_PORT)
        return Call(sender, receiver, receiver, sender, first_hop=new_uri(RELAY_ADDRESS, MSRP_PORT))
