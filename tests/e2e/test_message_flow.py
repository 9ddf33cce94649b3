"""Large files, slow receivers and many connections: the relay's memory stays bounded."""

import concurrent.futures
import hashlib
import os
import queue
import resource
import threading
import time

import pytest

from messaging import passes, reset, talk
from testbed.waiting import wait_for

KIB, MIB, GIB = 2**10, 2**20, 2**30
WINDOW = 512 * KIB


@pytest.fixture
def threads():
    """Does not wait for a thread that a failed test has left on a socket."""
    pool = concurrent.futures.ThreadPoolExecutor(8)
    yield pool
    pool.shutdown(wait=False)


def held_back(measure):
    """The value at which a sender that has filled the window comes to rest."""
    seen = {}

    def at_rest():
        value = measure()
        return value >= WINDOW and time.monotonic() - seen.setdefault(value, time.monotonic()) > 0.1 and value

    return wait_for(at_rest, "the sender to be held back")


def transfer_file(scene, threads, size):
    """Returns how far the relay's memory rose above what it was at the start."""
    chat = scene.chat()
    carol, dave = chat.join()
    sent, received, block = hashlib.sha256(), hashlib.sha256(), os.urandom(MIB - 8)
    start = peak = scene.memory()

    def pieces():
        nonlocal peak
        for number in range(size // MIB):
            piece = number.to_bytes(8) + block
            sent.update(piece)
            peak = max(peak, scene.memory())
            yield piece

    status = threads.submit(carol.send_pieces, pieces(), size)
    for request, message in dave.chunks(keep=False):
        received.update(request.body)
        if message.flag != "+":
            break
    assert (status.result(), message.flag, message.size) == (200, "$", size)
    assert received.hexdigest() == sent.hexdigest() and chat.call.show().used_bytes == size
    return peak - start


def test_a_file_of_1_gib_arrives_with_its_hash_while_memory_stays_flat(kernel_scene, threads):
    assert transfer_file(kernel_scene, threads, GIB) < 8 * MIB


def test_a_file_passes_through_the_dpdk_port(scene, threads):
    transfer_file(scene, threads, 32 * MIB)


def exchange(peer, threads, body, chunk_size, may_read):
    """Writes a file while it reads one, with its responses between its own chunks. Returns what it read."""
    responses = queue.SimpleQueue()
    chunks = [peer.chunk(body[start:start + chunk_size], f"file{id(peer)}", start=start + 1, total=len(body),
                         flag="+" if start + chunk_size < len(body) else "$")
              for start in range(0, len(body), chunk_size)]

    def waiting_responses():
        return [responses.get() for _ in range(responses.qsize())]

    def write():
        for chunk in chunks:
            peer.link.write(*waiting_responses(), chunk)

    writing = threads.submit(write)
    may_read.wait(15)
    for request, message in peer.chunks(status=None):
        responses.put(peer.response(request))
        if writing.done():
            peer.link.write(*waiting_responses())
        if message.flag != "+":
            break
    writing.result()
    peer.link.write(*waiting_responses())
    assert {peer.status_of(chunk) for chunk in chunks} == {200}
    return message.body


@pytest.mark.parametrize("chunk_size", (64 * KIB, 16 * MIB), ids=("chunks", "one chunk"))
def test_both_senders_are_held_back_at_once_and_both_finish(kernel_scene, threads, chunk_size):
    scene = kernel_scene
    chat = scene.chat(scene.client("carol", buffer=16 * KIB),
                      scene.client("dave", setup="passive", buffer=16 * KIB))
    files, may_read = [os.urandom(16 * MIB) for _ in range(2)], threading.Event()
    received = [threads.submit(exchange, peer, threads, file, chunk_size, may_read)
                for peer, file in zip(chat.join(), files)]
    assert held_back(lambda: chat.call.show().from_caller.bytes) < 2 * WINDOW
    assert held_back(lambda: chat.call.show().from_callee.bytes) < 2 * WINDOW
    assert talk(*scene.chat().join())
    may_read.set()
    assert [each.result() for each in received] == files[::-1]
    assert chat.call.show().used_bytes == 32 * MIB


def test_a_flood_of_empty_messages_is_held_back_too(kernel_scene):
    """They use no volume, so only their number can fill the relay."""
    scene = kernel_scene
    carol, _ = scene.chat(callee=scene.client("dave", setup="active", buffer=4 * KIB)).join()
    check_flood_is_held_back(scene, carol, lambda: carol.chunk(b"", headers={"Failure-Report": "no"}))


def test_a_sender_that_reads_no_responses_is_held_back(kernel_scene):
    scene = kernel_scene
    chat = scene.chat(scene.client("carol", buffer=4 * KIB))
    carol, dave = chat.join()
    check_flood_is_held_back(scene, carol, lambda: carol.chunk(None))
    reset(carol)
    scene.wait_for_connections(1)
    assert talk(chat.caller.connect(), dave)


def check_flood_is_held_back(scene, sender, make_frame):
    batch, start = b"".join(bytes(make_frame()) for _ in range(1000)), scene.memory()
    sender.link.stream.settimeout(0.3)
    with pytest.raises(TimeoutError):
        for _ in range(128 * MIB // len(batch)):
            sender.link.write(batch)
    assert scene.memory() - start < 8 * MIB


def unclaimed_bytes(link):
    return sum(len(frame.body) for frame in link.unclaimed)


def test_a_short_message_overtakes_a_file_that_waits_for_a_slow_receiver(scene):
    carol, dave = scene.chat(callee=scene.client("dave", setup="passive", buffer=4 * KIB)).join()
    file = os.urandom(450 * KIB)
    assert carol.send(file, chunk_size=len(file)) == carol.send(b"urgent") == 200
    dave.link.take(lambda frame: frame.body == b"urgent")
    assert unclaimed_bytes(dave.link) < 200 * KIB
    assert dave.receive_body() == file


def test_sessions_on_one_connection_take_turns(scene):
    first = scene.chat(callee=scene.client("dave", setup="passive", buffer=4 * KIB))
    carol, dave = first.join()
    second = scene.chat(callee=scene.client("dave", setup="passive", listener=first.callee.listener))
    erin, frank = second.caller.connect(), second.callee.accept(dave.link)
    files = [os.urandom(480 * KIB), os.urandom(100 * KIB)]
    assert carol.send(files[0]) == erin.send(files[1]) == 200
    assert frank.receive_body() == files[1]
    assert unclaimed_bytes(dave.link) < 400 * KIB
    assert dave.receive_body() == files[0]


@pytest.fixture
def many_files():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_5000_idle_connections_cost_at_most_32_kib_each(fresh_scene, many_files, threads):
    scene = fresh_scene

    def used_pair(_):
        pair = scene.chat(scene.client("carol", setup="active"), scene.client("dave", setup="active")).join()
        # Buffers that a connection keeps after use count too.
        assert passes(*pair, bytes(40_000))
        return pair

    start = scene.memory()
    pairs = list(threads.map(used_pair, range(2500)))
    assert scene.stats().connections == 5000
    assert (scene.memory() - start) / 5000 <= 32 * KIB
    assert talk(*pairs[0])
