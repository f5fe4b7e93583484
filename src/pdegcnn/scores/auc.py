"""The area under the ROC curve."""

import scipy
import torch
from torch import Tensor


def auc_by_case(logits: Tensor, positive: Tensor) -> Tensor:
    """Return a value for each case, whose mean is the AUC and whose scatter gives its variance (DeLong et al. 1988).

    A case's placement is the share of the other class's cases that it is ranked correctly against. Ranks come from the
    logits, since probabilities saturate and lose their order.
    """
    ranks, placements = _ranks(logits), torch.empty(len(logits), dtype=torch.float64)
    for members in (positive, ~positive):
        others_below = (ranks[members] - _ranks(logits[members])) / (~members).sum()
        placements[members] = others_below if members is positive else 1 - others_below
    area, share = placements[positive].mean(), positive.double().mean()
    return area + (placements - area) / torch.where(positive, share, 1 - share)


def auc(logits: Tensor, positive: Tensor) -> Tensor:
    positives, negatives = int(positive.sum()), int((~positive).sum())
    return (_ranks(logits)[positive].sum() - positives * (positives + 1) / 2) / (positives * negatives)


def _ranks(values: Tensor) -> Tensor:
    return torch.from_numpy(scipy.stats.rankdata(values.double().numpy())).double()
