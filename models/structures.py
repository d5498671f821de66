"""The fourteen covariance structures of Celeux and Govaert, as three independent choices.

A covariance is volume * orientation @ diag(shape) @ orientation.T, where the shape's product is 1.
Each part is Equal in all classes, Varies between them, or is the Identity.
"""

from typing import NamedTuple

NAMES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)


class Structure(NamedTuple):
    volume: str
    shape: str
    orientation: str

    @property
    def name(self) -> str:
        return "".join(self)

    def equivalent(self, n_classes: int, n_traits: int) -> "Structure":
        """Return the least constrained structure that is the same model once the slopes are free.

        The slopes can undo any common shape and orientation. They can also make any two
        covariances diagonal, or give them one shape.
        """
        if n_classes == 1:
            return Structure(*"EEE")
        if n_traits == 1 or "V" not in (self.shape, self.orientation):
            return Structure(self.volume, "E", "E")
        if n_classes == 2:
            return Structure(self.volume, "V", "V")
        return self._replace(orientation="V" if self.orientation == "V" else "E")

    def n_nominal(self, n_classes: int, n_traits: int) -> int:
        """Count the covariances' free parameters when the traits' directions are held fixed."""
        copies = {"I": 0, "E": 1, "V": n_classes}
        return sum(copies[part] * size for part, size in zip(self, _sizes(n_traits), strict=True))

    def n_oblique(self, n_classes: int, n_traits: int) -> int:
        """Count the free parameters of covariances that have this structure after some linear map
        of the traits."""
        equivalent = self.equivalent(n_classes, n_traits)
        _, shape, orientation = _sizes(n_traits)
        # The map adds parameters: the angles between the shared eigenvectors or, if only the
        # orientations vary, the shape and orientation of the ellipsoid that the rotations preserve.
        gained = {("V", "E"): orientation, ("E", "V"): shape + orientation}.get(equivalent[1:], 0)
        free = Structure(equivalent.volume, "V", "V").n_nominal(n_classes, n_traits)
        return min(equivalent.n_nominal(n_classes, n_traits) + gained, free)

    def n_own(self, n_classes: int, n_traits: int) -> int:
        """Return how many of the covariances' free parameters belong to one class alone."""
        parts = self.equivalent(n_classes, n_traits)[: 3 if n_classes > 2 else 2]
        return sum(size for part, size in zip(parts, _sizes(n_traits), strict=False) if part == "V")


def _sizes(n_traits: int) -> tuple[int, int, int]:
    """Count the free parameters of one volume, one shape and one orientation."""
    return 1, n_traits - 1, n_traits * (n_traits - 1) // 2
