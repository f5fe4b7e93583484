"""The four spaces that features live on: positions, with or without orientations, in images and in volumes."""

from typing import Literal, NamedTuple

Space = Literal["r2", "m2", "r3", "m3"]


class Traits(NamedTuple):
    """What the code needs to know about one space."""

    symbol: str
    axes: int  # the number of spatial axes
    oriented: bool  # whether features have an orientation axis
    dimension: int  # of the manifold
    velocities: int  # the number of components of an invariant velocity
    metrics: int  # the number of entries of a diagonal invariant metric

    @property
    def layout(self) -> list[str]:
        """The names of its features' axes, after the batch and the channels."""
        spatial = list("DHW"[-self.axes :])
        return ["O", *spatial] if self.oriented else spatial


SPACES: dict[str, Traits] = {
    "r2": Traits("ℝ²", 2, False, 2, 2, 2),
    "m2": Traits("M₂", 2, True, 3, 3, 3),
    "r3": Traits("ℝ³", 3, False, 3, 3, 3),
    "m3": Traits("M₃", 3, True, 5, 1, 3),
}


def traits(space: object) -> Traits:
    """Returns the traits of the space with that name, or raises a ValueError that lists the names."""
    if not isinstance(space, str) or space not in SPACES:
        raise ValueError(f"space must be 'm2' or 'r2', or for volumes 'm3' or 'r3', not {space!r}")
    return SPACES[space]
