"""a=max-size tells a sender of the limit on each message (RFC 4975 section 8.6)."""

import pytest

from testbed.bodies import attribute_of


def sized(scene, name, size, **options):
    return scene.client(name, attributes=[f"a=max-size:{size}"] if size is not None else [], **options)


@pytest.mark.parametrize("own, passed_on", [(1_000_000, "1000"), (2**64 + 5, "1000"), (1001, "1000"),
                                            ("large", "1000"), (999, "999"), (None, None)])
def test_an_offer_and_an_answer_carry_the_lower_size(scene, own, passed_on):
    chat = scene.chat(sized(scene, "carol", own), sized(scene, "dave", own, setup="passive"),
                      max_message_bytes=1000)
    assert [attribute_of(party.got, "max-size") for party in (chat.callee, chat.caller)] == [passed_on] * 2


def test_so_do_a_group_s_invitation_and_the_relay_s_own_answer(scene):
    group = scene.group(max_message_bytes=1000)
    carol, dave, erin = (sized(scene, name, 5000, setup="active") for name in ("carol", "dave", "erin"))
    group.invite(carol, dave)
    group.add(erin)
    assert [attribute_of(party.got, "max-size") for party in (carol, dave, erin)] == ["1000"] * 3
    assert attribute_of(scene.group().add(erin).got, "max-size") is None
