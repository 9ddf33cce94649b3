"""Static routes, and the warnings about addresses and routes that are valid but probably not meant."""

import dataclasses
import subprocess

import pytest

from bed import ACCESS, refusal
from parties import Party
from testbed.relay import DAEMONS, PROGRAMS, to_toml
from testbed.waiting import wait_for

CORE = {"name": "core", "device": "eth1", "addresses": ["198.51.100.1/24"]}


def route(to, via):
    return {"to": to, "via": via}


def set_interface(bed, **keys):
    rest = bed.relay.config.read_text().split("\n[[interface]]")[0]
    bed.relay.config.write_text(rest + to_toml({"interface": [{**ACCESS, **keys}]}))


def test_routes_carry_calls_follow_a_reload_and_outlast_a_restart(make_bed):
    ipv6 = route("2001:db8:9::/48", "2001:db8::20")
    bed = make_bed(interface=[{**ACCESS, "routes": [route("203.0.113.0/24", "192.0.2.20"), ipv6]}])
    near, far = (bed.connect("keyed", (bed.alice, own), (bed.bob, routed))
                 for own, routed in zip(bed.alice.addresses, ("203.0.113.7", "2001:db8:9::7")))
    assert near.works() and far.works()

    router = Party(bed, "router", "192.0.2.99")
    bed.host.ip("route add 198.18.0.0/15 via 192.0.2.99")
    set_interface(bed, routes=[route("203.0.113.0/24", "192.0.2.99")])
    reply = bed.api.Reload()
    assert reply.applied == ["interface.routes"] and not reply.needs_restart
    wait_for(lambda: far.caller.send() == {"no_route": 1}, "the route to go")
    bed.bob.drain()
    near.callee = dataclasses.replace(near.callee, party=router)
    assert near.works() and "198.18.0.0/15" in bed.host.run("ip", "route")

    set_interface(bed, routes=[route("203.0.113.0/24", "198.51.100.99")])
    assert "inside one of the interface's prefixes" in refusal(bed.api.Reload)
    set_interface(bed, addresses=["198.51.100.1/24"], routes=[route("203.0.113.0/24", "198.51.100.99")])
    assert "interface.routes" in [change.key for change in bed.api.Reload().needs_restart]
    assert near.works() and bed.relay.is_ready()

    set_interface(bed, routes=[route("203.0.113.0/24", "192.0.2.99")])
    bed.relay.stop("mcrelay-dataplane")
    bed.relay.start()
    assert near.works()


def test_a_doubtful_configuration_starts_and_every_tool_warns_of_it(make_bed):
    bed = make_bed(bridges=("lan", "core"),
                   interface=[{**ACCESS, "gateway": "192.0.2.20"}, {**CORE, "gateway": "198.51.100.254"}])
    assert bed.connect(callee=(bed.bob, "203.0.113.7")).works()
    doctor = bed.relay.try_ctl("doctor", "--config", str(bed.relay.config)).stdout.decode()
    for text in (*map(bed.relay.log, DAEMONS), *bed.api.Reload().notices, doctor):
        assert 'interface "core": interface "access" also has an IPv4 gateway' in text
        assert 'routes = [{ to = "NETWORK/LENGTH", via = "198.51.100.254" }]' in text
    assert len(bed.api.Reload().notices) == 1


def check(tmp_path, *interfaces, daemon="mcrelayd", **tables):
    file = tmp_path / "mcrelay.toml"
    file.write_text(to_toml({"interface": interfaces, **tables}))
    done = subprocess.run([PROGRAMS[daemon], "--config", file, "--check"], capture_output=True, text=True)
    return done.returncode, done.stderr


@pytest.mark.parametrize("access, core, words", [
    ({"addresses": ["192.0.2.0/24"]}, {}, "192.0.2.0/24 is the address of the subnet itself"),
    ({"addresses": ["2001:db8::/64"]}, {}, "2001:db8::/64 is the address of the subnet itself"),
    ({"gateway": "192.0.2.0"}, {}, "the router 192.0.2.0 is the address of the subnet itself"),
    ({}, {"addresses": ["192.0.2.2/24"]}, '192.0.2.2/24 overlaps 192.0.2.1/24 of interface "access"'),
    ({}, {"addresses": ["192.0.2.129/25"]}, "reaches the parties in 192.0.2.128/25"),
    ({}, {"addresses": ["2001:db8::2/48"]}, "reaches the parties in 2001:db8::/64"),
    ({"gateway": "192.0.2.2"}, {"addresses": ["192.0.2.2/32"]}, 'own address on interface "core"'),
    ({"gateway": "192.0.2.9"}, {"routes": [route("0.0.0.0/0", "198.51.100.9")]}, "also has an IPv4 gateway"),
    ({"routes": [route("10.0.0.0/8", "192.0.2.9")]}, {"routes": [route("10.0.0.0/8", "198.51.100.9")]},
     "also has a route to 10.0.0.0/8"),
])
def test_check_warns(tmp_path, access, core, words):
    status, errors = check(tmp_path, {**ACCESS, **access}, {**CORE, **core})
    assert status == 0 and words in errors and "warning: " in errors and "mcrelay.toml:" in errors


@pytest.mark.parametrize("tables, words", [
    ({"metrics": {"listen": "192.0.2.1:19464"}}, "metrics.listen is 192.0.2.1:19464, inside media"),
    ({"ng": {"listen": "192.0.2.1:22222", "allow": ["192.0.2.9"]}}, "ng.listen is 192.0.2.1:22222, inside"),
    ({"priority": {"emergency_values": ["mcpttp.15"]}}, 'add "resource-priority" to priority.trust'),
])
def test_check_warns_of_settings_that_can_have_no_effect(tmp_path, tables, words):
    status, errors = check(tmp_path, ACCESS, **tables)
    assert status == 0 and words in errors and "warning: " in errors


def test_check_refuses_an_mtu_that_af_xdp_cannot_carry(tmp_path):
    status, errors = check(tmp_path, {**ACCESS, "device": "net_af_xdp0,iface=eth0", "mtu": 3499})
    assert status == 1 and "at most 3498 with AF_XDP" in errors


@pytest.mark.parametrize("daemon", DAEMONS)
def test_check_has_nothing_to_say_about_sound_networks(tmp_path, daemon):
    access = {**ACCESS, "addresses": ["192.0.2.1/24", "192.0.2.2/24", "2001:db8::/127"],
              "gateway": "192.0.2.9", "routes": [route("2001:db8:9::/48", "fe80::1")]}
    core = {**CORE, "addresses": ["198.51.100.0/31", "203.0.113.0/32", "2001:db8:1::1/64"],
            "gateway": "2001:db8:1::", "routes": [route("10.0.0.0/8", "198.51.100.1")]}
    assert check(tmp_path, access, core, daemon=daemon) == (0, "")


@pytest.mark.parametrize("routes, words", [
    (["10.0.0.0/8"], "must be a list of tables"),
    ([{"to": "10.0.0.0/8"}], "the key via is missing"),
    ([{"to": "10.0.0.0/8", "gateway": "192.0.2.9"}], 'unknown key "gateway"; a route has the keys to and'),
    ([route("10.0.0.0", "192.0.2.9")], "a network with its prefix length"),
    ([route("10.0.0.1/8", "192.0.2.9")], "the network is 10.0.0.0/8"),
    ([route("10.0.0.0/8", "2001:db8::9")], "must be an IPv4 address"),
    ([route("10.0.0.0/8", "192.0.2.1")], "the interface's own address"),
    ([route("10.0.0.0/8", "192.0.3.9")], "inside one of the interface's prefixes"),
    ([route("192.0.2.0/24", "192.0.2.9")], "the interface's own subnet"),
    ([route("10.0.0.0/8", "192.0.2.9")] * 2, "already has a route"),
    ([route("0.0.0.0/0", "192.0.2.9")], "already has a gateway"),
    ([route(f"10.{n // 256}.{n % 256}.0/24", "192.0.2.9") for n in range(1001)], "at most 1000 routes"),
])
def test_a_bad_route_is_refused(tmp_path, routes, words):
    status, errors = check(tmp_path, {**ACCESS, "gateway": "192.0.2.254", "routes": routes})
    assert status == 1 and words in errors and "interface.routes" in errors
