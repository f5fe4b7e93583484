"""Runs a sweep's jobs in the calling process, for code that exists nowhere else, such as a layer in a notebook."""

import io
import traceback
from contextlib import redirect_stderr, redirect_stdout

from pdegcnn.config.loading import load_config, parse_overrides
from pdegcnn.errors import summarize
from pdegcnn.sweeps import step_timing
from pdegcnn.sweeps.worker import Endings, Failure, Job
from pdegcnn.training.train import train


def launch_in_process(jobs: list[Job]) -> Endings:
    """Run the jobs one after another. What each prints goes to its log, as it would from a process of its own."""
    for job in jobs:
        printed, failure = io.StringIO(), None
        try:
            with redirect_stdout(printed), redirect_stderr(printed):
                _call(*job.command)
        except Exception as error:  # a plugin may raise anything, and must not stop the other jobs
            traceback.print_exc(file=printed)
            failure = Failure.from_message(summarize(error))
        finally:
            with job.log.open("a", encoding="utf-8", errors="backslashreplace") as log:
                log.write(printed.getvalue())
        yield job, failure


def _call(module: str, *arguments: str) -> None:
    if module == step_timing.__name__:
        step_timing.main(*arguments)
    else:
        _command, config, *overrides = arguments
        train(load_config(config, parse_overrides(overrides)))
