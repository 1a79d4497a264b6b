"""Many connections with short requests, which a worker reads and answers together."""

import socket
import struct

from harness import encode


def test_each_of_a_crowd_gets_its_own_replies_while_others_leave(start):
    daemon = start("--threads=1")
    clients = [daemon.connect() for _ in range(100)]
    for turn in range(20):
        leaver = daemon.connect()
        leaver.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        for number, client in enumerate(clients):
            client.send("SET", number, b"%d" % turn * number * 10, "GET")
            if number == turn:
                leaver.send("PING")
                leaver.close()
        expected = [b"%d" % (turn - 1) * number * 10 if turn else None for number in range(100)]
        assert [client.read() for client in clients] == expected


def test_short_replies_that_a_full_socket_refuses_come_later_and_in_order(start, tmp_path):
    daemon = start("--threads=1", f"--socket={tmp_path}/s")
    pacer = daemon.connect()
    deaf = [daemon.connect(tmp_path / "s") for _ in range(3)]
    messages = [b"%04d" % number * 750 for number in range(300)]
    for message in messages:
        for client in deaf:
            client.socket.sendall(encode("ECHO", message))
        # So that the requests arrive one at a time.
        assert pacer.call("PING") == "PONG"
    assert pacer.stats()["client_bytes"] > 0
    for client in deaf:
        assert [client.read() for _ in messages] == messages
