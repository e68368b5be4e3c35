"""Ending a command at Ctrl-C or SIGTERM, whatever it is doing, with the status that a shell or a scheduler expects."""

import multiprocessing
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

GRACE_SECONDS = 5.0  # for the command to unwind by itself, and remove its temporary files
SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def stoppable(advice: str) -> Iterator[None]:
    """On either signal: unwind, end the workers, print the `advice`, and exit with 128 plus the signal's number.

    Lightning turns a signal into the status 0 or 1, and other libraries swallow the exception or raise another. So the
    status comes from the signal that was received, not from how the block ends.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    stop = _Stop(advice)
    # A shell makes its background jobs ignore Ctrl-C.
    before = {one: signal.signal(one, stop.interrupt) for one in SIGNALS if signal.getsignal(one) != signal.SIG_IGN}
    try:
        with stop.watched():
            yield
    except KeyboardInterrupt:
        stop.received = stop.received or signal.SIGINT
    finally:
        for one, handler in before.items():
            signal.signal(one, handler)
        if stop.received:
            raise SystemExit(stop.conclude())


class _Stop:
    def __init__(self, advice: str) -> None:
        self.advice, self.process, self.received = advice, os.getpid(), 0
        self.others = multiprocessing.active_children()

    def interrupt(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self.process:  # A forked worker inherits the handler.
            os._exit(128 + number)
        self.received = self.received or number
        raise KeyboardInterrupt  # Lightning ends its other ranks for this one, and joblib its pool.

    def conclude(self) -> int:
        for worker in multiprocessing.active_children():
            if worker not in self.others:
                worker.terminate()
                worker.join(1)
        if os.environ.get("LOCAL_RANK", "0") == "0":
            print(f"\nStopped by {signal.Signals(self.received).name}. {self.advice}", file=sys.stderr, flush=True)
        return 128 + self.received

    @contextmanager
    def watched(self) -> Iterator[None]:
        """A handler waits for compiled code to return, which may take minutes. A thread hears of a signal at once."""
        (heard, told), ended = socket.socketpair(), threading.Event()

        def watch() -> None:
            while numbers := heard.recv(1):
                if numbers[0] in SIGNALS and not ended.wait(GRACE_SECONDS):
                    self.received = self.received or numbers[0]
                    try:
                        self.conclude()
                    finally:  # even if the console is gone
                        os._exit(128 + self.received)

        told.setblocking(False)
        before, thread = signal.set_wakeup_fd(told.fileno()), threading.Thread(target=watch, daemon=True)
        thread.start()
        with heard, told:
            try:
                yield
            finally:
                ended.set()
                signal.set_wakeup_fd(before)
                told.shutdown(socket.SHUT_RDWR)
                thread.join()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))  # A forked worker's signals are its own.
