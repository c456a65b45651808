"""The life of a worker process. It imports little, so that it is tuned before the rest loads."""

from __future__ import annotations

import contextlib
import gc
import pickle
import signal
from typing import Any

from payoffdsl.base.sharing import Offered, ShelfReply, Wanted, sharing_through
from payoffdsl.base.tuning import GC_THRESHOLD

# What a worker tells its parent.
STARTED = "started"  # it wants the job
READY = "ready"  # it wants its first order


def serve(connection: Any) -> None:
    """Takes the job, and then fills orders until the parent hangs up or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which stops us
    gc.set_threshold(GC_THRESHOLD)
    from payoffdsl.book.orders import Clerk

    def ask_the_shelf(message: Wanted | Offered) -> ShelfReply:
        connection.send(message)
        reply: ShelfReply = connection.recv()
        return reply

    with contextlib.suppress(EOFError, OSError), sharing_through(ask_the_shelf):
        connection.send(STARTED)
        question, sampling = pickle.loads(connection.recv())  # made by the parent, never by a user
        clerk = Clerk(question, sampling, owns_process=True)
        connection.send(READY)
        while True:
            connection.send(clerk.fill(connection.recv()))
