import asyncio
import contextlib
import multiprocessing
import signal

import psutil
import pytest


@contextlib.contextmanager
def paused(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def test_the_calls_match_the_blocking_ones(fs):
    async def work():
        assert await fs.aio.write_many({"/a": b"123", "/b": bytes(9000)}) == [3, 9000]
        assert await fs.aio.read_many(["/a", "/b"]) == [b"123", bytes(9000)]
        assert await fs.aio.stat_many(["/a", "/"]) == fs.stat_many(["/a", "/"])
        assert await fs.aio.read_ranges([("/a", 1, 9)]) == [b"23"]
        out = bytearray(b"????")
        assert await fs.aio.read_ranges([("/a", 2, 9), ("/b", 0, 2)], out=out) == [1, 2]
        assert out == b"3\0\0?"
        assert await fs.aio.read_many([]) == []
        (error,) = await fs.aio.read_many(["/gone"], return_exceptions=True)
        assert error.filename == "/gone"
        with pytest.raises(FileNotFoundError):
            await fs.aio.write_many({"/gone/f": b""})
        with pytest.raises(TypeError):
            await fs.aio.write_many({"/a": "text"})

    for _ in range(2):  # Each has a new loop.
        asyncio.run(work())
    fs.close()
    with pytest.raises(ValueError, match="closed"):
        asyncio.run(fs.aio.read_many(["/a"]))


def test_thousands_of_calls_share_a_few_threads(fs, server):
    fs.write_many((f"/{number}", b"%d" % number) for number in range(3000))
    before = psutil.Process().num_threads()

    async def work():
        with paused(server):
            calls = [asyncio.create_task(fs.aio.read_many([f"/{n}"])) for n in range(3000)]
            await asyncio.sleep(0)
            assert psutil.Process().num_threads() <= before + 8
            for call in calls[::2]:
                call.cancel()
        return await asyncio.gather(*calls[1::2])

    assert asyncio.run(work()) == [[b"%d" % number] for number in range(1, 3000, 2)]


def test_deadlines_and_cancellation_need_no_answer(server):
    fs = server.connect(timeout=3600)
    fs.write_bytes("/f", b"x" * 9000)
    out = bytearray(9000)

    async def work():
        with paused(server):
            with pytest.raises(TimeoutError):
                await fs.aio.read_many(["/f"], timeout=0.05)
            with pytest.raises(TimeoutError):
                await fs.aio.write_many({"/g": b""}, timeout=0.05)
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(fs.aio.read_ranges([("/f", 0, 9000)], out=out), 0.05)
        assert await fs.aio.read_many(["/f"]) == [b"x" * 9000]

    asyncio.run(work())
    assert out == bytes(9000)


def test_a_forked_child_has_threads_of_its_own(fs):
    asyncio.run(fs.aio.write_many({"/parent": b""}))
    child = multiprocessing.get_context("fork").Process(
        target=lambda: asyncio.run(fs.aio.write_many({"/child": b"1"}))
    )
    child.start()
    child.join()
    assert asyncio.run(fs.aio.read_many(["/child"])) == [b"1"]
