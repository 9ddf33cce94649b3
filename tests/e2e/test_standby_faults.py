"""Redis fails, the network splits, and nodes come back with what they knew before."""

import signal

import pytest

from bed import refusal
from testbed.pair import REDIS_ADDRESS, REDIS_PASSWORD
from testbed.relay import DAEMONS
from testbed.waiting import wait_for


def freeze(redis):
    redis.signal(signal.SIGSTOP)
    return lambda: redis.signal(signal.SIGCONT)


def restart_empty(redis):
    redis.kill()
    return redis.start


def restart_from_an_old_file(redis):
    return restart_empty(redis)


def run_out_of_memory(redis):
    redis.ask("CONFIG", "SET", "maxmemory", "1")
    return lambda: redis.ask("CONFIG", "SET", "maxmemory", "0")


@pytest.mark.parametrize("fault", (freeze, restart_empty, restart_from_an_old_file, run_out_of_memory))
def test_calls_go_on_without_redis_and_the_standby_catches_up(make_pair, fault):
    pair = make_pair()
    ended_before = pair.connect()
    pair.wait_until_alike()
    if fault is restart_from_an_old_file:
        assert pair.redis.ask("SAVE") == "OK"
    ended_before.delete()
    lasting, ended = pair.connect(), pair.connect()
    pair.wait_until_alike()

    mend = fault(pair.redis)
    ended.delete()
    new = pair.connect()
    assert new.works() and lasting.works()
    wait_for(lambda: pair.metrics()["mcrelay_redis_in_step"] == 0, "the metric")
    assert pair.first.status().ready and pair.first.status().redis.problem
    mend()

    pair.wait_until_alike()
    assert pair.second.sessions() == {lasting.id: 200, new.id: 200} and pair.second.records() == []
    assert pair.redis.ask("HLEN", "mcrelay:sessions") == "2"


def test_a_table_that_redis_has_evicted_is_written_again(make_pair):
    pair = make_pair()
    call = pair.connect()
    pair.wait_until_alike()
    assert pair.redis.ask("DEL", "mcrelay:sessions") == "1"
    wait_for(lambda: pair.redis.ask("HLEN", "mcrelay:sessions") == "1", "the table")
    pair.turn_to(pair.second)
    restart_mcrelayd(pair)
    pair.wait_until_alike()
    assert list(pair.second.sessions()) == [call.id]


def test_a_standby_keeps_what_it_has_when_redis_goes_back_in_time(make_pair):
    pair = make_pair()
    ended = pair.connect()
    pair.wait_until_alike()
    assert pair.redis.ask("SAVE") == "OK"
    ended.delete()
    lasting = pair.connect()
    pair.wait_until_alike()
    pair.first.die()
    restart_empty(pair.redis)()
    pair.second.wait_for_problem("it has less than this node")
    pair.promote(pair.second)
    pair.second.wait_until_in_step()
    assert list(pair.second.sessions()) == [lasting.id] and lasting.works()


def test_a_former_active_node_comes_back_as_a_standby_and_revives_nothing(make_pair):
    pair = make_pair()
    lasting, ended = pair.connect(), pair.connect()
    pair.wait_until_alike()
    with pair.first.cut_off():
        unheard_of = pair.connect()
        pair.first.die()
    pair.promote(pair.second)
    ended.delete()
    lasting.limit(max_bytes=5000)
    new = pair.connect()
    assert lasting.works()
    pair.second.wait_until_in_step()

    pair.first.start()
    status = pair.first.status()
    assert status.standby and status.redis.fenced
    pair.wait_until_alike()
    assert pair.first.sessions() == {lasting.id: 200, new.id: 0}
    assert pair.first.sent_packets() == 0
    assert pair.first.records() == [(unheard_of.id, "failover")]
    assert pair.second.records() == [(ended.id, "deleted")]

    pair.second.die()
    pair.promote(pair.first)
    assert lasting.works() and new.works() and lasting.show().limits.max_bytes == 5000
    assert ended.caller.send() == {"no_session": 1} and not pair.first.status().redis.fenced


def test_after_a_partition_the_later_promotion_wins(make_pair):
    pair = make_pair()
    lasting, ended = pair.connect(), pair.connect()
    pair.wait_until_alike()
    with pair.first.cut_off():
        pair.promote(pair.second)
        ended.delete()
        pair.second.wait_until_in_step()
        pair.turn_to(pair.first)
        ended.limit(max_bytes=1234)
        assert not pair.first.status().standby
    wait_for(lambda: pair.first.status().redis.fenced, "the first node to stand down")
    assert pair.metrics()["mcrelay_redis_fenced"] == 1 and "standby" in refusal(pair.connect)
    pair.wait_until_alike()
    assert list(pair.first.sessions()) == [lasting.id]


def demote_and_promote(pair):
    pair.relay.ctl("demote")
    pair.relay.ctl("promote")


def restart_mcrelayd(pair):
    pair.relay.stop("mcrelayd", signal.SIGKILL)
    pair.second.start()
    pair.turn_to(pair.second)


@pytest.mark.parametrize("meanwhile", (None, demote_and_promote, restart_mcrelayd))
def test_a_node_promoted_without_redis_later_takes_what_it_had_missed(make_pair, meanwhile):
    pair = make_pair()
    ended_there, ended_here = pair.connect(), pair.connect()
    pair.wait_until_alike()
    with pair.second.cut_off():
        ended_there.delete()
        ended_here.limit(max_bytes=1234)
        missed = pair.connect()
        assert missed.works()
        pair.first.relay.ctl("demote")
        pair.promote(pair.second)
        ended_here.delete()
        new = pair.connect()
        if meanwhile:
            meanwhile(pair)
    pair.wait_until_alike()
    assert pair.second.sessions() == {missed.id: 200, new.id: 0} and missed.works()


@pytest.mark.parametrize("daemon", DAEMONS)
def test_a_restart_of_either_daemon_changes_no_role(make_pair, daemon):
    pair = make_pair(standbys=(True, True))
    pair.promote(pair.first)
    call = pair.connect()
    assert call.works()
    for node in pair.nodes:
        node.relay.stop(daemon, signal.SIGKILL)
        node.start()
    pair.turn_to(pair.first)
    assert call.works() and [node.status().standby for node in pair.nodes] == [False, True]
    pair.wait_until_alike()
    assert pair.second.sessions() == {call.id: 400}


@pytest.mark.parametrize("standby", (False, True))
def test_after_a_reboot_without_redis_the_configuration_decides(make_pair, standby):
    pair = make_pair(standbys=(standby, True))
    pair.promote(pair.first)
    pair.redis.kill()
    pair.first.die()
    pair.first.start()
    assert pair.first.status().standby == standby


def test_a_user_a_password_file_a_unix_socket_and_a_prefix(make_pair, tmp_path):
    pair = make_pair(start=False, store={"redis_prefix": "north", "redis_password_file": f"{tmp_path}/secret",
                                         "redis": "unix://relay@SOCKET"})
    pair.redis.ask("ACL", "SETUSER", "relay", "on", ">hunter2", "~north:*", "+@hash", "+@stream",
                   "+@transaction", "+unlink")
    for node in pair.nodes:
        node.relay.config.write_text(node.relay.config.read_text().replace("SOCKET", str(pair.redis.socket)))
    (tmp_path / "secret").write_text("hunter1")
    pair.start()
    call = pair.connect()
    pair.first.wait_for_problem("WRONGPASS")
    (tmp_path / "secret").write_bytes("hunter2\r\n".encode("utf-16"))
    assert call.works()
    pair.wait_until_alike()
    keys = {f"north:{name}" for name in ("holder", "head", "sessions", "usage", "log")}
    assert set(pair.redis.ask("KEYS", "*").split()) == keys and "hunter" not in pair.relay.log("mcrelayd")


def test_keys_of_a_newer_version_are_left_alone(make_pair):
    pair = make_pair(start=False, store={"redis": f"redis://default:{REDIS_PASSWORD.replace('/%', '%2f%25')}"
                                                  f"@{REDIS_ADDRESS}:6379/3"})
    pair.redis.ask("-n", "3", "HSET", "mcrelay:holder", "version", "2")
    pair.start()
    assert pair.connect().works()
    for node in pair.nodes:
        node.wait_for_problem('its keys have version "2"')
    assert pair.redis.ask("-n", "3", "KEYS", "*") == "mcrelay:holder"


def change_the_address(node):
    node.relay.config.write_text(node.relay.config.read_text().replace("192.0.2.1/24", "192.0.2.2/24"))


def test_a_standby_with_other_addresses_follows_nothing_and_ends_nothing(make_pair):
    pair = make_pair()
    pair.connect()
    pair.wait_until_alike()
    pair.second.die()
    change_the_address(pair.second)
    pair.second.start()
    pair.second.wait_for_problem("both need the same addresses")
    assert pair.second.sessions() == {} and pair.second.records() == []


def test_demote_fails_if_the_dataplane_may_still_be_forwarding(make_pair):
    pair = make_pair()
    pair.relay.stop("mcrelayd")
    change_the_address(pair.first)
    pair.relay.launch("mcrelayd")
    wait_for(lambda: b"restart both" in pair.relay.try_ctl("status").stderr, "the daemons to disagree")
    for _ in range(2):
        assert b"refuses to stand by" in pair.relay.try_ctl("demote").stderr


def test_a_damaged_record_is_reported_and_the_others_are_followed(make_pair):
    pair = make_pair(start=False)
    pair.first.start()
    pair.turn_to(pair.first)
    damaged, sound = pair.connect(), pair.connect()
    wait_for(lambda: pair.redis.ask("HLEN", "mcrelay:sessions") == "2", "both sessions")
    pair.first.relay.ctl("demote")
    pair.redis.ask("HSET", "mcrelay:sessions", str(int(damaged.show().id, 16)), "rubbish")
    pair.second.start()
    pair.second.wait_for_problem("1 of its sessions cannot be taken")
    assert list(pair.second.sessions()) == [sound.id]
