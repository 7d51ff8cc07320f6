"""Jupyter kernels in this very Python, whatever kernels the user has registered."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from queue import Empty, Queue
from threading import Event
from typing import Any, Self

import joblib
from jupyter_client.asynchronous.client import AsyncKernelClient
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import ensure_event_loop, run_sync

STARTUP = "import analysis_lib.app.report.in_kernel as run; run.start({parent})"
_MOST_KERNELS = 4  # each imports the libraries and holds a copy of the study


class _Client(AsyncKernelClient):
    async def wait_for_ready(self, timeout: float | None = None) -> None:
        """Wait until the kernel's output arrives. Jupyter's own then idles to drain it."""
        deadline = time.monotonic() + (timeout or 60)
        while time.monotonic() < deadline and await self.is_alive():
            self.kernel_info()
            with suppress(Empty):
                await self.get_shell_msg(timeout=1)
                await self.get_iopub_msg(timeout=0.05)
                return
        raise RuntimeError("The kernel did not answer.")


class Kernel(AsyncKernelManager):
    """Launch and close it in one thread; `abort` may come from another."""

    opened: tuple[Any, ...] = ()

    @classmethod
    def launch(cls, name: str, scratch: Path, startup: str = "pass") -> "Kernel":
        """Start a kernel, which first runs the code `startup`.

        `scratch` must be local: Jupyter refuses a connection file that others could read.
        """
        ensure_event_loop(prefer_selector_loop=True)  # ZeroMQ cannot use Windows's default loop
        kernel = cls(
            kernel_name="python3",
            client_factory=_Client,
            # With no folder to search, `python3` falls back to the running interpreter.
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
            connection_file=str(scratch / f"{name}.json"),
            log=logging.getLogger("papermill"),
        )
        settings = {
            "IPYTHONDIR": str(scratch / "ipython"),
            "MPLBACKEND": "module://matplotlib_inline.backend_inline",
            "OPENBLAS_NUM_THREADS": "1",
            # The kernels share the cores, so a notebook's replicates get no more than its share.
            "LOKY_MAX_CPU_COUNT": str(max(joblib.cpu_count() // _MOST_KERNELS, 1)),
        }
        run_sync(kernel.start_kernel)(
            cwd=str(scratch),
            env=os.environ | settings,
            extra_arguments=["--HistoryManager.enabled=False", "-c", startup],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        return kernel

    def client(self, **settings: Any) -> Any:
        """Remember the clients, which papermill leaves open when it is handed a kernel."""
        self.opened += (super().client(**settings),)
        return self.opened[-1]

    def disconnect(self) -> None:
        for client in self.opened:
            client.stop_channels()
        self.opened = ()

    def close(self) -> None:
        self.disconnect()
        run_sync(self.shutdown_kernel)(now=True)
        ensure_event_loop().close()

    def abort(self) -> None:
        process = getattr(self.provisioner, "process", None)
        if process:
            with suppress(OSError):  # it has just ended by itself
                if sys.platform == "win32":
                    process.kill()  # its workers then end by themselves
                else:
                    os.killpg(process.pid, signal.SIGKILL)  # with any workers that it started


class Kernels:
    """A few kernels, which import the libraries while the run is still reading its data."""

    def __init__(self, scratch: Path, most: int = 4) -> None:
        count = min(joblib.cpu_count(), most, _MOST_KERNELS)
        self.scratch = scratch
        self.live = list[Kernel]()
        # Not a SimpleQueue, whose `get` can miss its timeout on a busy machine and wait for ever.
        self.jobs: Queue[tuple[Future, Callable[[Kernel], None], bool]] = Queue()
        self.stopping = Event()
        self.pool = ThreadPoolExecutor(count)
        self.threads = [self.pool.submit(self._serve, number) for number in range(count)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()
        self.pool.shutdown()

    def submit(self, job: Callable[[Kernel], None], last: bool) -> Future[float]:
        """Queue a job, whose result is its seconds. After a `last` one its kernel is replaced."""
        done = Future[float]()
        self.jobs.put((done, job, last))
        return done

    def stop(self) -> None:
        self.stopping.set()
        for kernel in list(self.live):
            kernel.abort()

    def _serve(self, number: int) -> None:
        startup = STARTUP.format(parent=os.getpid())
        while not self.stopping.is_set():
            kernel = Kernel.launch(f"kernel-{number}", self.scratch, startup)
            self.live.append(kernel)
            try:
                self._work(kernel)
            finally:
                self.live.remove(kernel)
                kernel.close()

    def _work(self, kernel: Kernel) -> None:
        while not self.stopping.is_set():
            try:
                done, job, last = self.jobs.get(timeout=0.02)
            except Empty:
                continue
            started = time.perf_counter()
            try:
                job(kernel)
            except Exception as error:
                done.set_exception(error)
                return
            done.set_result(time.perf_counter() - started)
            kernel.disconnect()
            if last:
                return
