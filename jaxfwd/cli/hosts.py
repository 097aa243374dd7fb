"""Several processes as one job: they start on the same inputs, and they end together.

They talk through the key-value store of JAX's coordinator, which works while a collective is stuck.
"""

import argparse
import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from typing import Any

from jaxfwd.errors import InputError
from jaxfwd.runtime import internals

JOIN_SECONDS = 300
# A process that is silent for this long counts as dead, and the others stop.
_HEARTBEAT_SECONDS = 45
_PAUSE, _LEAVING_SECONDS, _LATE_JOIN_SECONDS = 0.1, 5, 25


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 1 << 16):
        raise InputError(f"--coordinator must be HOST:PORT, not {text!r}")
    return host.strip("[]"), int(port)


def _check_free(address: str) -> None:
    """JAX would crash."""
    try:
        family, *_, place = socket.getaddrinfo(*_address(address), type=socket.SOCK_STREAM)[0]
        socket.create_server(place, family=family).close()
    except OSError as error:
        problem = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InputError(f"cannot listen at {address} ({problem}); give --coordinator another address") from None


@contextlib.contextmanager
def _silenced_output() -> Iterator[None]:
    with open(os.devnull, "wb") as nowhere:
        kept = os.dup(1)
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(kept, 1)
            os.close(kept)


class Hosts:
    def __init__(self, arguments: argparse.Namespace) -> None:
        flags = (arguments.coordinator, arguments.processes, arguments.process_id)
        if None in flags or not 0 <= arguments.process_id < arguments.processes:
            raise InputError("give --coordinator HOST:PORT, --processes N and --process-id (0 to N − 1) together")
        _address(arguments.coordinator)
        self._coordinator, self._count, self.index = flags
        self._store: Any = None
        self._asking = threading.Lock()
        self._started, self._is_joining = time.monotonic(), True

    def join(self) -> None:
        import jax

        # JAX would listen on every interface.
        bound = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or self._coordinator
        try:
            if self.index == 0:
                _check_free(bound)
            # That service would swallow SIGTERM.
            jax.config.update("jax_enable_preemption_service", False)
            jax.distributed.initialize(
                self._coordinator,
                self._count,
                self.index,
                coordinator_bind_address=bound,
                cluster_detection_method="deactivate",
                initialization_timeout=2 * JOIN_SECONDS,
                heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            )
            self._store = getattr(internals.optional("jax._src.distributed", "global_state"), "client", None)
            if self._store is None:
                raise InputError("this release of JAX hides its coordinator; install the one in constraints.txt")
        finally:
            self._is_joining = False

    def _posted(self, topic: str) -> dict[int, Any]:
        found = self._store.key_value_dir_get(f"jaxfwd/{topic}/")
        return dict(sorted((int(key.rpartition("/")[2]), json.loads(value)) for key, value in found))

    def _post(self, topic: str, value: Any) -> None:
        self._store.key_value_set(f"jaxfwd/{topic}/{self.index}", json.dumps(value), allow_overwrite=True)

    def gathered(self, topic: str, value: Any, seconds: float = float("inf")) -> dict[int, Any]:
        """Every process's value. It waits for a slow one, but not for a failed one: `failure` ends that wait."""
        self._post(topic, value)
        deadline = time.monotonic() + seconds
        while len(found := self._posted(topic)) < self._count and time.monotonic() < deadline:
            time.sleep(_PAUSE)
        return found

    def agree(self, topic: str, facts: dict[str, str]) -> None:
        first, *others = self.gathered(topic, facts).values()
        for index, other in enumerate(others, 1):
            if odd := [name for name in first | other if first.get(name) != other.get(name)]:
                raise InputError(f"processes 0 and {index} differ in {', '.join(odd)}; give every process the same")

    def share_out_gpus(self) -> None:
        """Processes on one node would each claim all its GPUs, so unless told otherwise they take one each."""
        import jax

        nodes = list(self.gathered("node", socket.gethostname()).values())
        is_told = {"CUDA_VISIBLE_DEVICES", "JAX_CUDA_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS"} & os.environ.keys()
        if nodes.count(nodes[self.index]) > 1 and not is_told:
            jax.config.update("jax_cuda_visible_devices", str(nodes[: self.index].count(nodes[self.index])))

    def connect(self) -> None:
        """Gloo connects on first use, gives up after 30 s and prints a banner. So that is done now, in step."""
        import numpy as np

        from jaxfwd.runtime.agreement import from_every_process

        self.gathered("ready", True)
        with _silenced_output():
            from_every_process(np.zeros(1))

    def failure(self) -> tuple[int, str] | None:
        """The exit status and the reason, if the job has failed anywhere."""
        if self._store is not None:
            with self._asking:
                failed = self._posted("failed").items()
            return next(((status, f"process {at}: {why}") for at, (status, why) in failed if at != self.index), None)
        is_late = time.monotonic() - self._started > JOIN_SECONDS
        return (1, f"error: not every process joined {self._coordinator} within {JOIN_SECONDS} s") if is_late else None

    def finish(self, status: int) -> int:
        """The writer's exit status. No thread may ask the coordinator anything while it shuts down."""
        written = self.gathered("done", status)[0]
        self._asking.acquire()
        return written

    def fail(self, status: int, why: str) -> None:
        """Tells the others, even if they are still joining, and lets them go before the coordinator does."""
        deadline = time.monotonic() + _LATE_JOIN_SECONDS
        while self._is_joining and time.monotonic() < deadline:
            time.sleep(_PAUSE)
        with contextlib.suppress(Exception):
            if not self._posted("failed"):
                self._post("failed", (status, why))
            self._post("left", True)
            if self.index == 0:
                self.gathered("left", True, _LEAVING_SECONDS)
                time.sleep(10 * _PAUSE)
