"""Relay ports to other hosts over one slow link: slow_link.py SECONDS BYTES_PER_SECOND HOST:PORT...

Each port is relayed to the same port of its host. Not every kernel can delay packets by itself.
"""

import asyncio
import sys
import time
from contextlib import suppress
from functools import partial

DELAY, RATE = map(float, sys.argv[1:3])
wire = asyncio.Lock()


async def carry(reader, writer):
    in_flight = asyncio.Queue()

    async def send():
        with suppress(OSError):
            while piece := await reader.read(2**14):
                async with wire:
                    await asyncio.sleep(len(piece) / RATE)
                in_flight.put_nowait((time.monotonic() + DELAY, piece))
        in_flight.put_nowait(None)

    async def deliver():
        while arrival := await in_flight.get():
            due, piece = arrival
            await asyncio.sleep(due - time.monotonic())
            writer.write(piece)
        writer.close()

    await asyncio.gather(send(), deliver())


async def relay(host, port, near_reader, near_writer):
    try:
        far_reader, far_writer = await asyncio.open_connection(host, port)
    except OSError:
        near_writer.close()
        return
    print("relayed to", host, flush=True)
    await asyncio.gather(carry(near_reader, far_writer), carry(far_reader, near_writer))


async def main():
    for host, port in (target.split(":") for target in sys.argv[3:]):
        await asyncio.start_server(partial(relay, host, port), "0.0.0.0", port)
    print("listening", flush=True)
    await asyncio.Event().wait()


asyncio.run(main())
