"""How a score is called and written."""

from pdegcnn.reports.rows import BALANCED, POOLED, Row
from pdegcnn.scores import higher_is_better

SCORE_TITLES = {
    "dice": "Dice",
    "error": "error",
    POOLED: "pooled Dice",
    "dice_mean": "mean Dice",
    "dice_fov": "Dice in FOV",
    BALANCED: "balanced accuracy",
    "auc": "AUC",
    "turned/dice": "Dice, turned",
    "turned/error": "error, turned",
    "turned/auc": "AUC, turned",
}
_ADDED = {
    "iou": "IoU",
    "iou_mean": "mean IoU",
    "cldice": "clDice",
    "betti0": "β₀ error",
    "betti1": "β₁ error",
    "hd95": "HD95",
    "nsd": "surface Dice",
}


def score_title(name: str) -> str:
    return (SCORE_TITLES | _ADDED).get(name) or name.replace("dice/", "Dice of ", 1)


def goodness(row: Row, name: str) -> int:
    """1 if higher is better, −1 if lower is, and 0 if the score does not say."""
    return {True: 1, False: -1, None: 0}[higher_is_better(name, row.first["higher_is_better"])]


def _style(name: str) -> tuple[int, int]:
    """The factor, and the digits."""
    return (100, 2) if name.endswith("error") else (1, 2) if name.startswith(("betti", "hd95")) else (1, 4)


def format_score(name: str, mean: float, deviation: float | None = None) -> str:
    scale, digits = _style(name)
    text = " ± ".join(f"{value * scale:.{digits}f}" for value in (mean, deviation) if value is not None)
    return text + " %" * (scale == 100)


def format_difference(name: str, value: float, unit: bool = True) -> str:
    scale, digits = _style(name)
    return f"{value * scale:+.{digits}f}".replace("-", "−") + " points" * (unit and scale == 100)
