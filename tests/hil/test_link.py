import contextlib
import threading
import time

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from numba.core.dispatcher import Dispatcher
from support import wait_until

from hil.errors import EquipmentError, InputError, SetupError
from hil.jit import kernel
from hil.link.client import Client
from hil.link.keys import create_keys
from hil.link.server import Server
from hil.link.wire import (
    MAX_REQUEST_BYTES,
    VERSION,
    Envelope,
    MalformedError,
    Message,
    decode,
    encode,
)
from testbed.nodes import messages


class Echo(Message, frozen=True):
    text: str
    delay_s: float = 0


@contextlib.contextmanager
def echo_server(keys=None, work=time.sleep):
    def echo(request):
        work(request.delay_s)
        return Envelope(request, b"samples")

    stop = threading.Event()
    with Server(keys=keys) as server:
        thread = threading.Thread(target=server.serve, args=(Echo, echo, stop))
        thread.start()
        try:
            yield server.endpoint
        finally:
            stop.set()
            thread.join()


def test_compiling_a_kernel_does_not_count_against_the_time_out(monkeypatch):
    def as_on_a_loaded_host(dispatcher, *arguments):
        time.sleep(1.5)
        return compile_now(dispatcher, *arguments)

    def work(delay_s):
        time.sleep(double(delay_s))

    compile_now, double = Dispatcher.compile, kernel(lambda x: 2 * x)
    monkeypatch.setattr(Dispatcher, "compile", as_on_a_loaded_host)
    with echo_server(work=work) as endpoint, Client("rx7", endpoint, 0.6) as client:
        assert client.ask(Echo("cold", 0.0), Echo).message.text == "cold"
        with pytest.raises(EquipmentError, match="no answer"):
            client.ask(Echo("slow", 0.75), Echo)


def test_a_late_reply_is_not_taken_for_the_next_one():
    with echo_server() as endpoint, Client("rx7", endpoint, 0.1) as client:
        with pytest.raises(EquipmentError, match=r"rx7 .* no answer"):
            client.ask(Echo("late", 0.6), Echo)
        reply = client.ask(Echo("next"), Echo, extra_s=20)
        assert (reply.message.text, bytes(reply.payload)) == ("next", b"samples")


def test_malformed_and_oversized_messages_do_not_stop_a_server():
    with echo_server() as endpoint, zmq.Context.instance().socket(zmq.DEALER) as raw:
        raw.linger, raw.rcvtimeo = 0, 20_000
        raw.connect(endpoint)
        for frames, cause in (
            ([b""], b"4 frames"),
            ([b"otfs-testbed/9", b"t", b"", b""], b"same release"),
            ([VERSION, b"t", b"\xc1", b""], b"malformed"),
        ):
            raw.send_multipart(frames)
            assert cause in raw.recv_multipart()[2]
        raw.send_multipart(encode(b"t", Envelope(Echo("x" * (MAX_REQUEST_BYTES + 1)))))
        assert not raw.poll(300)
        with Client("node", endpoint, 20) as client:
            assert client.ask(Echo("still here"), Echo).message.text == "still here"


@pytest.mark.parametrize("wrong", ["controller", "node", "none on the client", "none on the node"])
def test_a_wrong_key_is_named_at_both_ends_without_waiting_for_the_time_out(
    tmp_path, caplog, wrong
):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    create_keys(ours)
    create_keys(theirs)
    if wrong == "controller":
        (theirs / "node.key").write_bytes((ours / "node.key").read_bytes())  # which is public
    node_keys = None if wrong == "none on the node" else ours
    client_keys = None if wrong == "none on the client" else theirs
    with echo_server(node_keys) as endpoint:
        with (
            Client("rx7", endpoint, 30, client_keys) as client,
            pytest.raises(SetupError, match=r"rx7 .* same `testbed keys` folder"),
        ):
            client.ask(Echo("stranger"), Echo)
        wait_until(lambda: "at the handshake" in caplog.text, 10)
        with Client("rx7", endpoint, 20, node_keys) as client:
            assert client.ask(Echo("friend"), Echo).message.text == "friend"


def test_keys_are_private_and_never_written_over(tmp_path):
    create_keys(ours := tmp_path / "ours")
    assert (ours / "controller.key_secret").stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="already holds keys"):
        create_keys(ours)


def test_binding_beyond_loopback_needs_keys():
    with pytest.raises(InputError, match="needs keys"):
        Server("tcp://0.0.0.0:5600")


def test_a_port_in_use_is_named():
    with (
        Server() as first,
        pytest.raises(SetupError, match="cannot listen"),
        Server(first.endpoint),
    ):
        pass


REQUEST = messages.Sound(
    "run", 9, messages.Air(2e9, 6e5, 1e5), messages.SoundingFormat(2, 8, 64), 3
)


@given(
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), max_size=4), st.integers(0, 400)
)
def test_a_damaged_request_decodes_or_is_called_malformed(changes, length):
    frames = encode(b"t", Envelope(REQUEST))
    assert decode(frames, messages.Requests).message == REQUEST
    body = bytearray(frames[2])
    for place, value in changes:
        body[place % len(body)] = value
    with contextlib.suppress(MalformedError):
        request = decode([*frames[:2], bytes(body[:length]), b""], messages.Requests).message
        assert 1 <= request.samples <= messages.MAX_CAPTURE
