"""delay.py MILLISECONDS NAME NAME: a link between two new TUN devices, which holds each packet for that long.

Not every kernel has netem. This works below TCP, so servers and clients need no other addresses.
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque

TUNSETIFF = 0x400454CA
TUN_WITHOUT_PACKET_INFO = 0x1001
MAX_PACKET_BYTES = 1 << 16


def create_device(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), TUN_WITHOUT_PACKET_INFO))
    return device


def relay(seconds: float, first: int, second: int) -> None:
    held: deque[tuple[float, int, bytes]] = deque()
    while True:
        timeout = max(0.0, held[0][0] - time.monotonic()) if held else None
        for source in select.select([first, second], [], [], timeout)[0]:
            target = second if source == first else first
            held.append((time.monotonic() + seconds, target, os.read(source, MAX_PACKET_BYTES)))
        while held and held[0][0] <= time.monotonic():
            _, target, packet = held.popleft()
            try:
                os.write(target, packet)
            except OSError:
                # A device that is not up yet loses the packet, as a real link would.
                continue


if __name__ == "__main__":
    relay(float(sys.argv[1]) / 1000, create_device(sys.argv[2]), create_device(sys.argv[3]))
