"""A program written against the library page of the third release. It must keep working as it is."""

from functools import partial

import lightning
import torch

import pdegcnn
from pdegcnn.data import ClassFolders, MaskFolder
from pdegcnn.tasks import Classification, Segmentation


@pdegcnn.register_score("surplus", higher_is_better=False, task="segmentation", columns=())
def surplus(predicted, label):
    return predicted.sum() - label.sum()


def trainer():
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(accelerator="cpu", max_epochs=1, enable_model_summary=False, **quiet)


network = pdegcnn.build_model("drive/cde6", "model.depth=3", "model.width=2")
task = Segmentation(network, "dice", partial(torch.optim.SGD, lr=0.1), "constant", ["a", "b"], ["surplus"], l2=0.1)
data = MaskFolder("images/masks", in_channels=3, augment=["flip"], run_seed=1, patch_size=16, patches_per_epoch=4)
trainer().fit(task, data)
assert {"test/dice", "test/surplus"} <= trainer().test(task, data, verbose=False)[0].keys()
assert len(task.cases) == 2
assert trainer().predict(task, data)[0].shape == (1, 1, 32, 32)

classifier = Classification(network=pdegcnn.build_model("folder/cde4", "model.classes=3"), loss="balanced", lr=0.01)
trainer().fit(classifier, ClassFolders("images/classes", validation=0.2))

options = {"scale": "off", "mirror": True, "device": "cpu", "plugins": ()}
assert pdegcnn.predict("masks", "images/masks/images/0.png", "data.exif=ignore", **options).dtype == bool
assert pdegcnn.predict(source=["masks", "masks"], image=torch.rand(3, 9, 8), probabilities=True).shape == (9, 8)
assert pdegcnn.predict("classes", "images/classes/dark/0.png") in ("dark", "grey", "light")
folder, scores = pdegcnn.train("masks/config.yaml", "out=masks")
assert (folder.name, "test/dice" in scores) == ("masks", True)
