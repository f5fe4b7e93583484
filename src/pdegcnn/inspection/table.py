"""The learned PDE parameters as a table."""

import csv
import io
import itertools

from torch import nn

from pdegcnn.models.learned import pde_parameters

_COLUMNS = ("block", "term", "parameter", "channel", "value")


def parameters_csv(network: nn.Module) -> str | None:
    """Return a CSV with a line for each number in `pde_parameters`, or None if the network has no PDE terms.

    α belongs to a whole term, so it has no channel. An entry of a larger parameter is named as in "weights[0][2]".
    """
    rows = []
    for key, values in pde_parameters(network).items():
        block, term, name = key.split("/")
        values = values.reshape(1) if values.dim() == 0 else values
        is_shared = name == "alpha" and len(values) == 1
        indices = itertools.product(*map(range, values.shape))
        for (channel, *entry), value in zip(indices, values.flatten().tolist(), strict=True):
            parameter = name + "".join(f"[{index}]" for index in entry)
            rows.append((block, term, parameter, "" if is_shared else channel, f"{value:.7g}"))
    if not rows:
        return None
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_COLUMNS, *rows])
    return text.getvalue()
