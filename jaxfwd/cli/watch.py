"""Ending a command at once, on a signal or when another process fails, even while XLA holds the main thread."""

import contextlib
import logging
import os
import select
import signal
import socket
import threading
from typing import NoReturn

from jaxfwd.cli.hosts import Hosts
from jaxfwd.runtime.files import abandon_writing

_LOOK_SECONDS = 0.25
_REASONS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
_ending = threading.Lock()


def end_now(status: int, why: str, hosts: Hosts | None) -> NoReturn:
    """The first thread to call this decides, and any other waits here."""
    _ending.acquire()
    if why:
        logging.getLogger("jaxfwd").error("jaxfwd: %s", why)
    try:
        if hosts:
            hosts.fail(status, why or "its output was closed")
        abandon_writing()
    finally:
        os._exit(status)


def watch(hosts: Hosts | None) -> None:
    """A lone process keeps Ctrl-C, on which a fit stops and keeps its best model."""
    signals = list(_REASONS) if hosts else [signal.SIGTERM]
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach())
    for number in signals:
        signal.signal(number, lambda *_: None)

    def watching() -> None:
        while True:
            is_signalled = select.select([heard], [], [], _LOOK_SECONDS if hosts else None)[0]
            if is_signalled and (number := signal.Signals(heard.recv(1)[0])) in signals:
                end_now(128 + number, _REASONS[number], hosts)
            # If the coordinator has died, JAX ends this process.
            with contextlib.suppress(RuntimeError):
                if hosts and (failure := hosts.failure()):
                    end_now(*failure, hosts)

    threading.Thread(target=watching, daemon=True).start()
