"""The clock by which networks' costs are compared."""

import time

import torch


def busy_time(device: torch.device) -> float:
    """Return the seconds that the calling thread has worked on `device`, from an arbitrary origin.

    On a CPU this is the thread's CPU time, which stands still while another process has its core. The thread takes
    part in every parallel operator, so on an idle machine it keeps up with the wall clock for any number of threads.
    On a GPU it is the wall clock, once the queued kernels have ended.
    """
    if device.type == "cpu":
        return time.thread_time()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
