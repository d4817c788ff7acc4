"""Lets long work stop early: on Ctrl-C in the main thread, or on a worker whose call was abandoned."""

from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from contextvars import ContextVar
from threading import Event, Thread
from typing import TypeVar

T = TypeVar("T")

POLL_SECONDS = 0.05  # an unbounded wait cannot be interrupted on Windows

# Set inside a worker's task, to the event that ends the call it belongs to.
abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)


def poll() -> None:
    """Raise if the work should stop. Merely entering Python code delivers a pending Ctrl-C."""
    event = abandoned.get()
    if event is not None and event.is_set():
        raise CancelledError


def detached(function: Callable[[], T], operations: float) -> T:
    """Call a library routine that cannot poll. A long one gets a thread, which Ctrl-C leaves to finish."""
    if operations < 1e9:
        return function()
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    Thread(target=work, daemon=True).start()
    while not wait([future], POLL_SECONDS).done:
        poll()
    return future.result()
