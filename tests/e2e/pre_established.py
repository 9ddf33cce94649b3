"""A client's pre-established session, as the SIP side and the client see it."""

from bed import word
from testbed.api import messages


class PreEstablished:
    def __init__(self, client, connect=True, call_id=None):
        self.client, self.api = client, client.scene.bed.api
        self.call = client.scene.bed.call(call_id=call_id)
        self.name = self.call.ref((client.name, ""))
        self.offer()
        self.peer = client.join() if connect else None

    def offer(self):
        self.client.got = self.api.PreEstablish(session=self.name, body=self.client.sdp()).body
        return self.client.got

    def attach(self, communication, member="", group=False, **limits):
        """Returns the offer for other parties."""
        return self.api.Attach(session=communication.name, leg=self.name, member=member, group=group,
                               limits=limits).body

    def detach(self):
        return self.api.Detach(leg=self.name)


def communicate(first, *others, **options):
    """Starts a communication of these legs."""
    communication = first.client.scene.bed.call()
    first.attach(communication, **options)
    for leg in others:
        leg.attach(communication)
    return communication


def story(events, call, count):
    """The call's next events, each with its communication state: "member_joined bob: establish_request"."""
    told = []
    while len(told) < count:
        brief = events.next()
        if events.last.session.call_id != call.id:
            continue
        if events.last.HasField("communication_state"):
            brief += ": " + word(messages().CommunicationState.Name(events.last.communication_state))
        told.append(brief)
    return told
