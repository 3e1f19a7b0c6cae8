from dataclasses import dataclass, field


@dataclass
class Calibration:
    offsets: object
    std: object
    taps: dict = field(default_factory=dict)


class FixedTaps:
    def __init__(self, network, taps):
        self.network = network

    def adapt(self, prior):
        return prior


def learn(): ...
