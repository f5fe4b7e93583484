"""The connection to Weights & Biases. Nothing that goes wrong here stops a run, and nothing prompts."""

import os
import re
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pdegcnn.common.console import notice
from pdegcnn.common.files import write_text
from pdegcnn.config.spec import WandbSpec
from pdegcnn.errors import summarize

_CONNECT_SECONDS, _UPLOAD_SECONDS = 20.0, 120.0
_LONGEST_GROUP = 128


class Tracker:
    """One W&B run, kept in `folder`/wandb. It does nothing until `start`, so ranks other than the first stay silent.

    A `wandb` key that is set comes first, then W&B's own variables and settings, then our defaults.
    """

    def __init__(self, spec: WandbSpec, folder: Path) -> None:
        self.spec, self.folder = spec, folder
        self._run: Any = None
        self._owns_client = False  # true unless the caller has a W&B run of its own

    def start(self, name: str, group: str, job_type: str, config: Mapping[str, Any]) -> None:
        if (os.environ.get("WANDB_MODE") if self.spec.mode == "auto" else self.spec.mode) == "disabled":
            return
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # offline means offline
        try:
            settings = self._settings()
            mode = settings.mode if self.spec.mode == "auto" else self.spec.mode
            group = self.spec.group or settings.run_group or group
            if len(group) > _LONGEST_GROUP:
                notice(f"W&B allows {_LONGEST_GROUP} characters in a group's name, so it is cut to that.")
            details = {
                "project": self.spec.project if self.spec.project != WandbSpec.project else settings.project,
                "name": settings.run_name or name,
                "group": group[:_LONGEST_GROUP],
                "job_type": job_type,
                "config": dict(config),
            }
            if mode not in ("disabled", "offline", "dryrun"):
                self._run = self._open_online(details)
            if mode != "disabled":
                self._run = self._run or self._open("offline", details)
        except Exception as error:
            notice(f"W&B could not start, so this run goes on without it. {summarize(error)}")

    def _settings(self) -> Any:
        """Return the settings from W&B's variables, and from `wandb disabled` or `wandb offline`."""
        import wandb

        self._owns_client = wandb.run is None
        return wandb.setup(_quiet_settings() if self._owns_client else None).settings.model_copy()

    def _open_online(self, details: dict[str, Any], renew: bool = True) -> Any:
        import wandb

        try:
            return self._open("online", details) if wandb.login(prompt=False, verify=False) else None
        except Exception as error:
            self._release()  # or the client would keep the run's id for the attempt that failed
            if renew and "previously created and deleted" in f"{error} {self._client_log()}":
                notice("This run was deleted in W&B, so it goes on there as a new one.")
                (self.folder / "wandb" / "id").unlink(missing_ok=True)
                return self._open_online(details, renew=False)
            unreachable = re.search("timed out|timeout|deadline|connect|dial ", str(error), re.I)
            verdict = "cannot be reached" if unreachable else "refuses it"
            notice(f"W&B {verdict}, so this run is logged offline. {summarize(error)[:300]}")
            return None

    def _open(self, mode: Any, details: dict[str, Any]) -> Any:
        import wandb

        if self._owns_client:
            wandb.setup(_quiet_settings())
        run = wandb.init(
            **details | {"project": details["project"] or WandbSpec.project},
            entity=self.spec.entity,
            dir=self._root(),
            id=self._run_id(),
            resume="allow",  # offline too, or `wandb sync` would not join a resumed run's parts
            reinit="create_new",
            mode=mode,
            settings=_quiet_settings(),
        )
        run.define_metric("*", step_metric="epoch")
        if mode == "online":
            notice(f"W&B: {run.url}")
        return run

    def _root(self) -> Path:
        return Path(os.environ.get("WANDB_DIR") or self.folder)

    def _client_log(self) -> str:
        """Return the client's log. It retries some refusals until it times out, and only the log has their cause."""
        logs = sorted(self._root().glob(f"wandb/run-*-{self._run_id()}/logs/debug-internal.log"))
        return logs[-1].read_text(errors="replace") if logs else ""

    def _run_id(self) -> str:
        """Return the W&B run's id, which is the same on every resume, or the one that a sweep agent assigns."""
        if "WANDB_SWEEP_ID" in os.environ and "WANDB_RUN_ID" in os.environ:
            return os.environ["WANDB_RUN_ID"]
        path = self.folder / "wandb" / "id"
        if not path.exists():
            write_text(path, uuid.uuid4().hex[:12])
        return path.read_text()

    def use(self, action: Callable[[Any], object]) -> None:
        """Call `action` with the W&B run, if there is one. An error is reported, and not raised."""
        if self._run is None:
            return
        try:
            action(self._run)
        except Exception as error:
            remedy = f"`wandb sync {Path(self._run.dir).parent}` sends what is on disk."
            notice(f"W&B missed part of this run. {summarize(error)} {remedy}")

    def log(self, values: Mapping[str, Any]) -> None:
        self.use(lambda run: run.log(dict(values)))

    def finish(self, failed: bool = False) -> None:
        self.use(lambda run: run.finish(exit_code=int(failed)))
        self._run = None
        self._release()

    def _release(self) -> None:
        """Shut the client down, so that our settings do not outlive the run."""
        if self._owns_client:
            import wandb

            wandb.teardown()


def _quiet_settings() -> Any:
    """Return settings that hide W&B's banners, but not its warnings and errors."""
    import wandb

    return wandb.Settings(
        quiet=True,
        show_info=False,
        console="off",
        init_timeout=float(os.environ.get("WANDB_INIT_TIMEOUT", _CONNECT_SECONDS)),
        finish_timeout=float(os.environ.get("WANDB_FINISH_TIMEOUT", _UPLOAD_SECONDS)),
        finish_timeout_raises=True,
    )
