"""pdegcnn.train and pdegcnn.predict."""

import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import TINY, python, result, save, succeed, vessels, weights, write_masks_folder

import pdegcnn

CALLER = """
import logging, os, random, signal, sys, warnings
from concurrent.futures import ThreadPoolExecutor
import torch, pdegcnn

def state():
    loggers = [logging.getLogger(name) for name in ("", "lightning.pytorch.utilities", "lightning.fabric.utilities")]
    return {
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)],
        "logging": [(logger.level, list(logger.handlers)) for logger in loggers],
        "warnings": (list(warnings.filters), warnings.showwarning),
        "variables": {name for name in os.environ if name.startswith(("PL_", "WANDB_", "POSSIBLE_"))},
        "random": (random.getstate(), torch.get_rng_state().tolist(), torch.are_deterministic_algorithms_enabled()),
    }

signal.signal(signal.SIGTERM, print)
before = state()
pdegcnn.train(*sys.argv[1:], "out=main", "wandb.mode=offline")
ThreadPoolExecutor().submit(pdegcnn.train, *sys.argv[1:], "out=thread").result()
pdegcnn.predict("thread", "data/images/0.png")
print([key for key, value in state().items() if value != before[key]])
"""


@pytest.fixture
def arguments():
    return ["folder/cde6", *TINY, f"data.root={write_masks_folder('data')}", "trainer.deterministic=true"]


def test_train_does_what_the_command_does_on_any_thread_and_leaves_the_caller_as_it_was(arguments):
    outcome = python("-c", CALLER, *arguments)
    assert outcome.out == "[]\n", outcome.err
    succeed("train", *arguments, "out=command")
    assert weights("main") == weights("thread") == weights("command")
    folder, scores = pdegcnn.train(*arguments, "out=main")
    assert (folder, scores["test/dice"]) == (Path("main").resolve(), result("command")["test"]["dice"])


@pytest.fixture
def in_the_foreground():
    """A shell starts its background jobs with Ctrl-C ignored, and Python leaves it so."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_is_a_keyboard_interrupt_and_works_again(arguments, in_the_foreground):
    Path("interrupting.py").write_text(
        "import lightning, signal\n"
        "class CtrlC(lightning.Callback):\n"
        "    def on_train_batch_end(self, *_):\n"
        "        signal.raise_signal(signal.SIGINT)\n"
    )
    with pytest.raises(KeyboardInterrupt):
        pdegcnn.train(*arguments, "trainer.callbacks=[interrupting.CtrlC]", "out=run")
    assert Path("run/config.yaml").exists()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_predict_gives_the_commands_mask_for_a_file_an_array_or_a_tensor():
    pixels = vessels(size=48)[0][:40]
    succeed("predict", "drive/cde6", save("eye.png", pixels), "--out", "out")
    expected = np.array(Image.open("out/eye.png")) > 0
    assert 0 < expected.mean() < 1
    for image in ("eye.png", pixels, Image.fromarray(pixels), torch.from_numpy(pixels).movedim(2, 0) / 255):
        assert np.array_equal(pdegcnn.predict("drive/cde6", image), expected)
    assert np.array_equal(pdegcnn.predict("drive/cde6", pixels, probabilities=True) > 0.5, expected)
    with pytest.raises(pdegcnn.InputError, match="absent.png"):
        pdegcnn.predict("drive/cde6", "absent.png")


def test_a_classifier_names_the_class():
    one = np.zeros((56, 56), np.uint8)
    one[10:46, 26:31] = 255
    assert pdegcnn.predict("rotnist/cde4", one) == "1"
