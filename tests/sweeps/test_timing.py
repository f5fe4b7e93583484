import time
from pathlib import Path

import numpy as np
import pytest
import torch
from support import TINY, write_masks_folder

from pdegcnn.common.clock import busy_time
from pdegcnn.config.loading import load_config, parse_overrides
from pdegcnn.sweeps import step_timing


def test_the_clock_stands_still_while_the_thread_waits():
    before = busy_time(torch.device("cpu"))
    time.sleep(0.2)
    assert busy_time(torch.device("cpu")) - before < 0.1


def test_a_slow_spell_and_a_slow_turn_do_not_change_the_ratios():
    rounds = np.outer([1, 1.5, 1.5, 1, 1], [0.02, 0.05, 0.1])
    rounds[3, 0] *= 4
    found = np.array(step_timing.step_seconds(rounds))
    np.testing.assert_allclose(found / found[0], [1, 2.5, 5])


@pytest.mark.parametrize(("accumulated", "seconds"), [(1, 0.0), (2, 0.4)])
def test_networks_take_turns_and_are_timed_by_their_work_after_a_warm_up(monkeypatch, accumulated, seconds):
    """The clock is advanced by the layers alone. Each costs 1 ms a channel, and its very first call an hour."""
    now, order = [0.0], []

    def work(network, *_):
        if network.training:
            now[0] += network.spec.width / 1000 if network.spec.width in order else 3600
            order.append(network.spec.width)

    build = step_timing.build_parts

    def build_parts(plan):
        parts = build(plan)
        parts.network.register_forward_hook(work)
        return parts

    monkeypatch.setattr(step_timing, "build_parts", build_parts)
    monkeypatch.setattr(step_timing, "busy_time", lambda _: now[0])
    monkeypatch.setattr(step_timing, "_SECONDS", seconds / 4)
    keys = parse_overrides([*TINY, f"data.root={write_masks_folder('data')}", "model.layer=cnn"])
    keys |= {"trainer.accumulate_grad_batches": accumulated}
    configs = [load_config("folder/cde6", keys | {"model.width": width}) for width in (2, 5)]
    timings = step_timing.measure(configs, Path("scratch"))

    assert [timing.step for timing in timings] == pytest.approx([0.002 * accumulated, 0.005 * accumulated])
    assert np.count_nonzero(np.diff(order)) >= 7  # a warm-up and three rounds
    assert all(timing.validation > 0 for timing in timings)
