"""A network namespace with a second one behind a veth pair: a machine, and a peer that is not on it."""

import ctypes
import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

from harness import PATIENCE_SECONDS, Client

CLONE_NEWNET = 0x40000000
# From the range that is set aside for documentation.
MACHINE_ADDRESS, PEER_ADDRESS = "192.0.2.1", "192.0.2.2"


def can_make_namespaces():
    return os.geteuid() == 0 and subprocess.run(["unshare", "--net", "true"]).returncode == 0


class Namespace:
    """Lasts as long as a process that waits for its input to end."""

    def __init__(self):
        command = ["unshare", "--net", "sh", "-c", "ip link set lo up && echo up && read -r _"]
        self.holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.holder.stdout.readline() == b"up\n"
        self.path = f"/proc/{self.holder.pid}/ns/net"
        self.prefix = ("nsenter", f"--net={self.path}")

    def ip(self, line):
        subprocess.run([*self.prefix, "ip", *line.split()], check=True)

    def connect(self, host, port):
        def from_inside():
            with open(self.path) as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0
            return socket.create_connection((host, port), PATIENCE_SECONDS)

        # Only the thread that calls setns moves, and a socket stays where it was made.
        with ThreadPoolExecutor(1) as thread:
            return Client(thread.submit(from_inside).result())

    def close(self):
        self.holder.communicate()


class Network:
    def __enter__(self):
        self.machine, self.peer = Namespace(), Namespace()
        self.machine.ip(f"link add wire type veth peer name wire netns {self.peer.holder.pid}")
        for side, address in [(self.machine, MACHINE_ADDRESS), (self.peer, PEER_ADDRESS)]:
            side.ip(f"address add {address}/24 dev wire")
            side.ip("link set wire up")
        return self

    def __exit__(self, *_):
        self.machine.close()
        self.peer.close()

    def from_afar(self, port):
        return self.peer.connect(MACHINE_ADDRESS, port)

    def from_nearby(self, port):
        return self.machine.connect("127.0.0.1", port)
