"""The batch calls for asyncio: `fs.aio`."""

import asyncio
import contextlib
import itertools
import os
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from kestrelfs import _native
from kestrelfs._calls.batches import Items, path_list, paths_and_contents, settle, settle_ranges
from kestrelfs._types import Path, Range, writable_memory


class AsyncClients:
    """A connection's threads for asynchronous calls, made in each process at its first one."""

    def __init__(self) -> None:
        self._by_process: dict[int, _native.AsyncClient] = {}

    def get(self, client: _native.Client) -> _native.AsyncClient:
        found = self._by_process.get(os.getpid())
        return found or self._by_process.setdefault(os.getpid(), _native.AsyncClient(client))


class _Waiters:
    """The calls that one event loop waits for. The loop owns it, and only its thread uses it."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop  # So that no other loop gets its id.
        self.completions = _native.Completions()
        self.numbers = itertools.count()
        self.futures: dict[int, asyncio.Future[None]] = {}
        self._ended: list[int] = []
        loop.add_reader(self.completions.fileno(), self._wake)

    def _wake(self) -> None:
        # A signal handler may raise anywhere, here or just after a call has started.
        self._ended += self.completions.take()
        try:
            while self._ended:
                if (future := self.futures.get(self._ended[-1])) and not future.done():
                    future.set_result(None)
                self.futures.pop(self._ended.pop(), None)
        finally:
            if self._ended:
                self._loop.call_soon(self._wake)


# By the id of their loop.
_WAITERS: weakref.WeakValueDictionary[int, _Waiters] = weakref.WeakValueDictionary()


class AsyncCalls:
    """Coroutines with the arguments and results of their namesakes in `FileSystem`.

    Any number of them share eight threads. One that is cancelled ends at once, or if it writes or
    has `out`, as soon as it has let go of that memory. After `timeout` seconds, the items of a call
    fail with `TimeoutError`. A write that has ended in either way may have been made.
    """

    def __init__(self, client: Callable[[], _native.AsyncClient]) -> None:
        self._client = client

    async def _call(
        self, timeout: float | None, start: Callable[[_native.PendingCall], None]
    ) -> list[Any]:
        if timeout is not None and not timeout >= 0:
            raise ValueError(f"the timeout cannot be {timeout}")
        loop = asyncio.get_running_loop()
        waiters = _WAITERS.get(id(loop))
        if waiters is None:
            waiters = _WAITERS[id(loop)] = _Waiters(loop)
        number = next(waiters.numbers)
        call = _native.PendingCall(self._client(), waiters.completions, number, timeout)
        start(call)
        ended = waiters.futures[number] = loop.create_future()
        try:
            await asyncio.shield(ended)
        except asyncio.CancelledError:
            call.cancel()
            while not ended.done():
                with contextlib.suppress(asyncio.CancelledError):
                    await asyncio.shield(ended)
            raise
        return call.results()

    async def read_many(
        self,
        paths: Iterable[Path],
        *,
        return_exceptions: bool = False,
        timeout: float | None = None,
    ) -> list[Any]:
        results = await self._call(timeout, lambda call: call.read_many(path_list(paths)))
        return settle(results, return_exceptions)

    async def read_ranges(
        self,
        ranges: Iterable[Range],
        *,
        out: Any = None,
        return_exceptions: bool = False,
        timeout: float | None = None,
    ) -> list[Any]:
        memory = writable_memory(out)
        results = await self._call(timeout, lambda call: call.read_ranges(list(ranges), memory))
        return settle_ranges(results, return_exceptions)

    async def stat_many(
        self,
        paths: Iterable[Path],
        *,
        follow_symlinks: bool = True,
        return_exceptions: bool = False,
        timeout: float | None = None,
    ) -> list[Any]:
        names = path_list(paths)
        results = await self._call(timeout, lambda call: call.stat_many(names, follow_symlinks))
        return settle(results, return_exceptions)

    async def write_many(
        self, items: Items, *, return_exceptions: bool = False, timeout: float | None = None
    ) -> list[Any]:
        results = await self._call(
            timeout, lambda call: call.write_many(*paths_and_contents(items))
        )
        return settle(results, return_exceptions)
