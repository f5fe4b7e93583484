"""Facts as earlier releases stored them."""

from pdegcnn import upgrade
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.datasets.stored import StoredPreprocessing


def opened(facts, version, channels=1):
    header = {"format_version": version, "model": {"in_channels": channels}, "facts": facts}
    return StoredPreprocessing.of(DatasetFacts.from_dict(upgrade.weights_header(header)["facts"]), channels)


def stored_by(found, version):
    """What weights of that format version would have stored of the survey, as it is read today."""
    facts = found.facts.as_dict() | {"data": "masks"}
    if version == 2:
        del facts["reading"]["windows"], facts["reading"]["time"]
    else:
        facts["reading"]["edition"] = 2
    return opened(facts, version)
