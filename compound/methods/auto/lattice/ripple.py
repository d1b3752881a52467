"""Structure finer than a grid."""

from compound.kernels.records import Records
from compound.models.losses import Losses


class Ripple:
    def __init__(self, losses: Losses, pieces: Records) -> None:
        self.losses, self.pieces = losses, pieces
