"""The tasks and DataModules in a Trainer that knows nothing of pdegcnn."""

import json
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from support import python, write_class_folders, write_digits, write_masks_folder
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import pdegcnn
from pdegcnn.data import ClassFolders, MaskFolder, RotNIST
from pdegcnn.tasks import Classification, Segmentation

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
SMALL = ("model.width=2", "model.final_width=2", "model.depth=3", "model.orientations=4")


def trainer(**options):
    return Trainer(**{"max_epochs": 2, "accelerator": "cpu", "enable_progress_bar": False} | options)


def masks(**keys):
    return MaskFolder(write_masks_folder("data"), validation=0.2, patch_size=16, patches_per_epoch=8, **keys)


class Watching(Callback):
    def __init__(self):
        self.images = []

    def on_train_batch_start(self, trainer, task, batch, index):
        self.images.append(batch["image"])


def test_callbacks_monitor_the_scores_and_a_checkpoint_rebuilds_the_task():
    task, data = Segmentation(pdegcnn.build_model("drive/cde6", *SMALL), loss="cross_entropy", lr=0.03), masks()
    stopping = EarlyStopping("validation/dice", mode="max", patience=1, min_delta=1)
    best = ModelCheckpoint(monitor="validation/loss")
    (fitted := trainer(max_epochs=9, callbacks=[stopping, best])).fit(task, data)
    assert fitted.current_epoch == 2
    (scores,) = fitted.test(datamodule=data, ckpt_path="best", verbose=False)
    assert scores == pytest.approx({f"test/{name}": value for name, value in task.scores.items()})
    assert {"test/dice", "test/auc"} <= scores.keys()

    loaded = Segmentation.load_from_checkpoint(best.best_model_path, weights_only=True)
    assert (loaded.hparams.loss, loaded.optim.lr) == ("cross_entropy", 0.03)
    (probabilities,) = trainer().predict(loaded, data)
    image = next(iter(data.test_dataloader()))["image"]
    torch.testing.assert_close(probabilities, task.eval()(image).sigmoid())


@pytest.mark.parametrize("workers", [0, 1])
def test_each_epoch_has_new_patches_and_a_resumed_fit_has_the_same(workers):
    data, whole, resumed = masks(workers=workers, augment="flip"), Watching(), Watching()
    every = ModelCheckpoint("kept", "{epoch}", save_top_k=-1)
    trainer(max_epochs=3, callbacks=[whole, every]).fit(Segmentation(nn.Conv2d(3, 1, 1)), data)
    assert len({images.sum().item() for images in whole.images}) == 3
    trainer(max_epochs=3, callbacks=[resumed]).fit(
        Segmentation(nn.Conv2d(3, 1, 1)), data, ckpt_path="kept/epoch=0.ckpt"
    )
    assert torch.equal(torch.cat(resumed.images), torch.cat(whole.images[1:]))


def test_a_loop_of_ones_own_gets_new_patches_too():
    loader = masks().train_dataloader()
    first, second = (torch.cat([batch["image"] for batch in loader]) for _ in range(2))
    assert first.shape == (8, 3, 16, 16)
    assert not torch.equal(first, second)


@pytest.mark.parametrize(
    ("outputs", "form"),
    [
        (1, lambda t: t[:, None].float()),
        (1, lambda t: t.bool()),
        (2, lambda t: t),
        (3, lambda t: 2 * t[:, None].byte()),
    ],
)
def test_any_module_learns_from_any_loader_of_pairs(outputs, form):
    target = torch.randint(2, (8, 6, 7))
    loader = DataLoader(TensorDataset(target[:, None] - 0.5, form(target)), batch_size=4)
    task = Segmentation(nn.Conv2d(1, outputs, 1), optimizer=partial(torch.optim.Adam, lr=0.3))
    (fitted := trainer(max_epochs=8, logger=False, enable_checkpointing=False)).fit(task, loader)
    assert fitted.test(task, loader, verbose=False)[0]["test/dice"] == 1
    assert fitted.predict(task, loader)[0].shape == (4, outputs, 6, 7)


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ((torch.rand(2, 1, 4, 4), torch.full((2, 4, 4), 255)), "values from 255 to 255.*0 to 1"),
        ((torch.rand(2, 1, 4, 4), torch.zeros(2, 2, 4, 4)), "do not fit a target"),
        ({"x": torch.rand(2, 1, 4, 4)}, "not the keys"),
    ],
)
def test_a_batch_that_would_be_misread_is_refused(batch, message):
    with pytest.raises(pdegcnn.InputError, match=message):
        Segmentation(nn.Conv2d(1, 1, 1)).training_step(batch)


def test_a_checkpoint_holds_no_code_and_says_what_it_lacks():
    task = Segmentation(nn.Conv2d(3, 1, 1), loss=nn.BCEWithLogitsLoss(pos_weight=torch.ones(1)))
    (fitted := trainer(max_epochs=1)).fit(task, data := masks())
    path = fitted.checkpoint_callback.best_model_path
    with pytest.raises(pdegcnn.InputError, match=r"load_from_checkpoint\(path, network="):
        Segmentation.load_from_checkpoint(path)
    loaded = Segmentation.load_from_checkpoint(path, network=nn.Conv2d(3, 1, 1), weights_only=True)
    assert torch.equal(loaded.network.weight, task.network.weight)
    with pytest.warns(UserWarning, match="Training with the default loss"):
        trainer(max_epochs=1).fit(loaded, data)

    for key, trap in (("loss", "os.getcwd"), ("network", {"network": {"_target_": "os.getcwd"}})):
        with pytest.raises(pdegcnn.InputError, match="short names|only one of pdegcnn's own"):
            Segmentation.load_from_checkpoint(path, **{"network": nn.Conv2d(3, 1, 1), key: trap})


def test_classifiers_on_folders_and_digits():
    data = ClassFolders(write_class_folders("data", (10, 5)), image_size=8, batch_size=4)
    task = Classification(nn.Sequential(nn.Flatten(), nn.Linear(64, 2)), loss="balanced", lr=0.05)
    (fitted := trainer(max_epochs=10, logger=False, enable_checkpointing=False)).fit(task, data)
    assert task.loss.weight.tolist() == [12 / 2 / 8, 12 / 2 / 4]
    assert fitted.test(task, data, verbose=False)[0]["test/balanced_accuracy"] == 1

    task = Classification(pdegcnn.build_model("rotnist/cde4", *SMALL))
    probabilities = torch.cat(trainer().predict(task, RotNIST(write_digits("digits"), batch_size=4)))
    torch.testing.assert_close(probabilities.sum(1), torch.ones(11))


UNDER_DDP = """
import json, torch, lightning
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import BinaryRecall
from pdegcnn.data import MaskFolder
from pdegcnn.tasks import Classification, Segmentation

class Watching(lightning.Callback):
    seen = []
    def on_train_batch_start(self, trainer, task, batch, index):
        self.seen += batch["image"].sum((1, 2, 3)).tolist()

torch.manual_seed(0)
data = MaskFolder("data", test=0.5, patch_size=16, patches_per_epoch=8, batch_size=2)
task = Segmentation(torch.nn.Conv2d(3, 1, 1), scores=["hd95", BinaryRecall()])
other = Classification(torch.nn.Linear(4, 2), classes=["0", "1"])
pairs = DataLoader(TensorDataset(torch.randn(5, 4), torch.arange(5) % 2), batch_size=2)
options = dict(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
trainer = lightning.Trainer(devices=2, strategy="ddp", callbacks=[Watching()], **options)
trainer.fit(task, data)
found = {"seen": trainer.strategy.all_gather(torch.tensor(Watching.seen)).flatten().tolist()}
found["together"] = trainer.test(task, data) + trainer.test(other, pairs) + [task.cases, other.cases]
trainer.test(other, DataLoader(pairs.dataset, sampler=torch.utils.data.DistributedSampler(pairs.dataset)))
found["shuffled"] = other.cases
torch.distributed.destroy_process_group()
if trainer.is_global_zero:
    found["alone"] = lightning.Trainer(**options).test(task, data) + lightning.Trainer(**options).test(other, pairs)
    found["alone"] += [task.cases, other.cases]
    found["all"] = data.splits["train"].batch(range(8), 0)["image"].sum((1, 2, 3)).tolist()
    json.dump(found, open("found.json", "w"))
"""


def test_under_ddp_every_sample_is_seen_once_and_counts_once():
    write_masks_folder("data")
    Path("mine.py").write_text(UNDER_DDP)
    outcome = python("mine.py")
    assert outcome.status == 0, outcome.err
    found = json.loads(Path("found.json").read_text())
    assert sorted(found["seen"]) == pytest.approx(sorted(found["all"]))
    assert found["together"] == found["alone"]
    assert found["shuffled"] == found["alone"][-1]
    assert [case["label"] for case in found["shuffled"]] == list("01010")
