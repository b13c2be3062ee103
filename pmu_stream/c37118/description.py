"""The sending side of one configuration: the answer to each request, and the layout of its data."""

from pmu_stream.c37118.configuration import Configuration
from pmu_stream.c37118.configuration_frames import cfg2_body, cfg3_bodies, has_long_names
from pmu_stream.c37118.data_frames import DataLayout
from pmu_stream.c37118.frames import ENVELOPE_BYTES, Command, FrameError, FrameKind


class Description:
    """Raises FrameError if a data frame would be larger than `most_bytes`."""

    def __init__(self, configuration: Configuration, header: str, most_bytes: int) -> None:
        self.configuration = configuration
        self.layout = DataLayout(configuration)
        if self.layout.body_bytes + ENVELOPE_BYTES > most_bytes:
            raise FrameError(f"a datagram holds {most_bytes:,} bytes")
        cfg3 = [(FrameKind.CFG3, body) for body in cfg3_bodies(configuration)]
        self.answers = {Command.SEND_HEADER: [(FrameKind.HEADER, header.encode())], Command.SEND_CFG3: cfg3}
        cfg2 = cfg2_body(configuration)
        if cfg2 is None or len(cfg2) + ENVELOPE_BYTES > most_bytes:
            # Only CFG-3 can run over several frames.
            self.answers |= {Command.SEND_CFG1: cfg3, Command.SEND_CFG2: cfg3}
            self.announcement = cfg3
            return
        self.announcement = [*cfg3, (FrameKind.CFG2, cfg2)]
        self.answers[Command.SEND_CFG1] = [(FrameKind.CFG1, cfg2)]
        # A reader that does not ask for CFG-3 still needs the names that only it can hold.
        self.answers[Command.SEND_CFG2] = self.announcement[0 if has_long_names(configuration) else -1 :]
