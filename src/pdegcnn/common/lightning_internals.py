"""Everything that relies on Lightning's private names. Look here first when a new Lightning breaks a test."""

from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only


def epochs_done(trainer: Trainer) -> int:
    """Return how many epochs were trained. Unlike `trainer.current_epoch`, this is right just after resuming."""
    return trainer.fit_loop.epoch_progress.total.processed  # type: ignore[attr-defined]


def set_max_steps(trainer: Trainer, steps: int) -> None:
    """Change the Trainer's `max_steps`, where -1 is no limit."""
    trainer.fit_loop.epoch_loop.max_steps = steps


def restart_resumed_loader(trainer: Trainer) -> None:
    """Start the training loader's iterator again in the first epoch after resuming, which Lightning starts early."""
    if getattr(trainer.fit_loop, "is_resuming", False):
        iter(trainer.fit_loop._data_fetcher)  # type: ignore[arg-type]


def disable_signal_handlers(trainer: Trainer) -> None:
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]


def set_global_rank(rank: int) -> None:
    """Set the rank by which Lightning's loggers and messages decide whether they are on rank 0."""
    rank_zero_only.rank = rank  # type: ignore[attr-defined]


def free_port() -> int:
    return find_free_network_port()


class SrunEnvironment(SLURMEnvironment):
    """The tasks of one srun, without Lightning's checks, which read the job's variables and not the step's."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass
