"""What all relays of MSRP share: a veth to the parties' host, and the load client."""

import itertools
import pathlib
import secrets
from typing import NamedTuple

from testbed import bodies

from .rig import PEER_CORE, Contender, Figures, figures_of, program

RELAY_ADDRESS, PARTY_ADDRESS = "198.51.100.1", "198.51.100.2"
MSRP_PORT = 2855
WARM_UP = 0.3
# Below the kernel's own choice of ports, and new for each party, so that no relay reuses a closed connection.
PARTY_PORTS = itertools.cycle(range(10_000, 32_000))


class Load(NamedTuple):
    """Each session has two connections of its own, and up to `window` SENDs on their way."""

    sessions: int
    window: int
    # 0 is one file, in chunks of 1 MiB, that lasts as long as the run.
    size: int


class Call(NamedTuple):
    """The paths of a session, as the load client reads them."""

    sender: str
    given_to_sender: str
    receiver: str
    given_to_receiver: str
    first_hop: str


def new_uri(address: str = PARTY_ADDRESS, port: int = 0, scheme: str = "msrp") -> str:
    return bodies.msrp_path(address, port or next(PARTY_PORTS), secrets.token_hex(10), scheme)


class MessageRelay(Contender):
    receivers_listen = True

    def plug_parties(self, kernel_address: bool = True) -> None:
        """A veth named eth0, which is either the kernel's, with its offloads, or left for a DPDK port."""
        self.parties = self.network.add_host("parties")
        for host in (self.host, self.parties):
            # A namespace can always choose Reno. Where the default is BBR, its pacing would set every rate.
            with host.entered():
                pathlib.Path("/proc/sys/net/ipv4/tcp_congestion_control").write_text("reno")
        self.parties.ip(f"link add wire type veth peer eth0 netns {self.host.namespace}",
                        f"address add {PARTY_ADDRESS}/24 dev wire", "link set wire up")
        if kernel_address:
            self.host.ip(f"address add {RELAY_ADDRESS}/24 dev eth0", "link set eth0 up")
        else:
            self.parties.run("ethtool", "-K", "wire", "tx", "off")

    def new_call(self) -> Call:
        """The parties have each other's own path, as with no relay."""
        sender, receiver = new_uri(), new_uri()
        return Call(sender, receiver, receiver, sender, first_hop=receiver)

    def end_calls(self, delivered_bytes: int) -> None:
        """For a relay that keeps sessions."""

    def load_command(self, load: Load, seconds: float, rate: float = 0) -> list[str]:
        """Makes the sessions, and returns the command that loads them."""
        calls = self.folder / "calls"
        calls.write_text("".join(f"{line}\n" for _ in range(load.sessions) for line in self.new_call()))
        return self.parties.command(*program(
            "msrp_load", file=calls, receivers_listen=int(self.receivers_listen), size=load.size,
            window=load.window, warm_up=WARM_UP, seconds=seconds, rate=rate, relay_core=PEER_CORE))

    def carry(self, load: Load, seconds: float) -> Figures:
        with self.running():
            try:
                figures = figures_of(self.load_command(load, seconds))
            except RuntimeError as failure:
                raise RuntimeError(f"{self.name} did not relay correctly: {failure}") from None
            self.end_calls(figures["bytes"])
        return figures
