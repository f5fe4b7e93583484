"""Weights & Biases. Nothing that goes wrong here stops a run, and nothing prompts."""

import os
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pdegcnn._console import notice
from pdegcnn._files import write_text
from pdegcnn.config.spec import WandbSpec
from pdegcnn.errors import summarize

_CONNECT_SECONDS, _UPLOAD_SECONDS = 20.0, 120.0


class Tracker:
    """One W&B run, kept in `folder`/wandb. It does nothing until `start`, so ranks other than the first stay silent."""

    def __init__(self, spec: WandbSpec, folder: Path) -> None:
        self.spec, self.folder = spec, folder
        self._run: Any = None

    def start(self, name: str, group: str, job_type: str, config: Mapping[str, Any]) -> None:
        mode = os.environ.get("WANDB_MODE", "auto") if self.spec.mode == "auto" else self.spec.mode
        if mode == "disabled":
            return
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # offline means offline
        details = {"name": name, "group": self.spec.group or group, "job_type": job_type, "config": dict(config)}
        if mode not in ("offline", "dryrun"):
            try:
                self._run = self._open("online", details)
            except Exception as error:
                notice(f"W&B cannot be reached, so this run is logged offline. {summarize(error)[:200]}")
        try:
            self._run = self._run or self._open("offline", details)
        except Exception as error:
            notice(f"W&B could not start, so this run goes on without it. {summarize(error)}")

    def _open(self, mode: Any, details: dict[str, Any]) -> Any:
        import wandb

        settings = wandb.Settings(
            silent=True,
            console="off",
            init_timeout=float(os.environ.get("WANDB_INIT_TIMEOUT", _CONNECT_SECONDS)),
            finish_timeout=float(os.environ.get("WANDB_FINISH_TIMEOUT", _UPLOAD_SECONDS)),
        )
        wandb.setup(settings)
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            return None
        try:
            run = wandb.init(
                project=self.spec.project,
                entity=self.spec.entity,
                dir=self.folder,
                id=self._identity(),
                resume="allow" if mode == "online" else None,
                mode=mode,
                settings=settings,
                **details,
            )
        except Exception:
            wandb.teardown()  # or the client would keep the run's id for the attempt that failed
            raise
        run.define_metric("*", step_metric="epoch")
        if mode == "online":
            notice(f"W&B: {run.url}")
        return run

    def _identity(self) -> str:
        """The same on every resume, unless a sweep agent assigns one."""
        path = self.folder / "wandb" / "id"
        if not path.exists():
            write_text(path, uuid.uuid4().hex[:12])
        return os.environ.get("WANDB_RUN_ID", path.read_text()) if "WANDB_SWEEP_ID" in os.environ else path.read_text()

    def use(self, action: Callable[[Any], object]) -> None:
        """Call `action` with the W&B run, if there is one."""
        if self._run is None:
            return
        try:
            action(self._run)
        except Exception as error:
            notice(f"W&B missed part of this run. {summarize(error)}")

    def log(self, values: Mapping[str, Any]) -> None:
        self.use(lambda run: run.log(dict(values)))

    def finish(self, failed: bool = False) -> None:
        self.use(lambda run: run.finish(exit_code=int(failed)))
        self._run = None
