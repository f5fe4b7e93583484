"""What the DataModules for a user's own files share: a survey of the set, which says how to read it."""

from collections.abc import Callable, Sequence

from pdegcnn.data.base import Data
from pdegcnn.data.cache import Cache
from pdegcnn.data.loaders import Split
from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.preprocessing.channels import width
from pdegcnn.datasets.survey.pipeline import survey_dataset
from pdegcnn.datasets.survey.scan import Measure


class FolderData(Data):
    measure: Measure | None = None  # applied to each image as it is surveyed

    def _open(self) -> None:
        self.survey = survey_dataset(self.spec, self.known, self.asked_channels, self.measure).check()
        self.notes, self.facts, self.channels = self.survey.notes, self.survey.facts, width(self.survey.reader.channels)
        self.cache: Cache = Cache(self._reading(), self.spec.cache_mb)
        self.splits = {name: self.subset(cases) for name, cases in self.survey.layout.splits.items()}
        self.cases = {name: list(map(self.survey.listed, cases)) for name, cases in self.survey.layout.splits.items()}
        self.identity = self.survey.identity

    def subset(self, cases: Sequence[Case]) -> Split:
        """These images, as they are scored."""
        raise NotImplementedError

    def _reading(self) -> Callable[[Case], tuple]:
        """Not a method, which would take this module and its Trainer along to each worker process."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        """Grey images serve a network for colour, if nothing has settled their channels."""
        network = getattr(self.trainer and self.trainer.lightning_module, "network", None)
        taken = getattr(getattr(network, "spec", None), "in_channels", None)
        if (self.channels, taken, self.asked_channels, self.spec.channels) == (1, 3, None, None):
            assert self.facts.reading is not None
            self.channels = self.survey.reader.channels = self.facts.reading["channels"] = 3
            self.cache.clear()
