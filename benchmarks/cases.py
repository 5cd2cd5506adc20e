"""The channels and detection problems that the benchmarks time."""

from dataclasses import dataclass

import harness
import numpy as np
from scipy.special import j0
from sionna.phy.channel import GenerateOFDMChannel, exp_corr_mat
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.ofdm import ResourceGrid

import cdp_channel as cdp

CARRIER, SPREAD = 3.5e9, 100e-9
PROFILE = cdp.CorrelationDelayProfile.standard(
    "TDL-A", SPREAD, r_tx=cdp.decay(0.7, 0.2), r_rx=cdp.decay(0.9, 0.1)
)


@dataclass(frozen=True)
class Case:
    """With `subcarriers` it is a frequency response, and `rate` is their spacing."""

    batch: int
    rx: int
    tx: int
    steps: int
    rate: float
    speed: float
    min_speed: float | None = None
    subcarriers: int = 0
    profile: cdp.CorrelationDelayProfile = PROFILE

    def _options(self):
        slowest = self.speed if self.min_speed is None else self.min_speed
        return {
            "num_rx_ant": self.rx,
            "num_tx_ant": self.tx,
            "min_speed": slowest,
            "max_speed": self.speed,
        }

    @property
    def grid(self):
        return ResourceGrid(self.steps, self.subcarriers, self.rate)

    @property
    def output_bytes(self):
        return (
            8
            * self.batch
            * self.rx
            * self.tx
            * self.steps
            * (self.subcarriers or self.profile.num_taps)
        )

    def channel(self):
        return cdp.CDPChannel(self.profile, carrier_frequency=CARRIER, **self._options())

    def tdl(self):
        matrices = {
            "rx_corr_mat": exp_corr_mat(0.9, self.rx),
            "tx_corr_mat": exp_corr_mat(0.7, self.tx),
        }
        return TDL("A", SPREAD, CARRIER, **self._options(), **matrices)

    def ours(self):
        channel, grid = self.channel(), self.grid if self.subcarriers else None
        if grid is not None:
            return lambda: channel.frequency_response(self.batch, grid)
        return lambda: channel(self.batch, self.steps, self.rate)

    def sionnas(self):
        model = self.tdl()
        if self.subcarriers:
            generate = GenerateOFDMChannel(model, self.grid)
            return lambda: generate(self.batch)
        return lambda: model(self.batch, self.steps, self.rate)

    def yardstick(self):
        """The framework draws the normals that an error of 1e-4 needs, and fills the output.

        This is no lower bound: the channel may draw and write faster than that.
        """
        cycles = self.speed * CARRIER / 299_792_458 / self.rate * np.arange(self.steps)
        lags = np.abs(np.subtract.outer(*[cycles[:: 1 + self.steps // 256]] * 2))
        values, vectors = np.linalg.eigh(j0(2 * np.pi * lags))
        rank = np.count_nonzero(np.cumsum(values * vectors**2, 1).max(0) > 1e-4)
        count = int(2 * self.batch * self.rx * self.tx * self.profile.num_taps * rank)

        floats = self.output_bytes // 4

        def work():
            normals = harness.normals(count)
            return normals, harness.filled(floats, normals[0])

        return work


CHANNELS = {
    "static": Case(1024, 4, 4, 1, 1.0, 0.0),
    "slot": Case(256, 4, 4, 14, 28e3, 10.0),
    "massive": Case(32, 64, 4, 14, 28e3, 10.0),
    "time": Case(8, 2, 2, 4096, 7.68e6, 30.0),
    "OFDM response": Case(64, 4, 4, 14, 30e3, 10.0, subcarriers=256),
    "slot, 0 to 10 m/s": Case(256, 4, 4, 14, 28e3, 10.0, min_speed=0.0),
    "slot, complex r": Case(
        256,
        4,
        4,
        14,
        28e3,
        10.0,
        profile=PROFILE.replace(r_tx=cdp.decay(0.7j, 0.2), r_rx=cdp.decay(0.9, 0.1j)),
    ),
    "time, 410 cycles": Case(8, 2, 2, 4096, 3500.0, 30.0),
}


def detection_problem(modulation, count, snr_db=16.0, streams=4, r=0.0, rows=None):
    """`y`, `h` and the noise covariance `s` as tensors."""
    rng, points = np.random.default_rng(0), cdp.constellation(modulation)

    def gaussian(*shape):
        return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)

    def root(size):
        return np.linalg.cholesky(r ** np.abs(np.subtract.outer(range(size), range(size))))

    rows, no = rows or streams, streams / 10 ** (snr_db / 10)
    h = root(rows) @ gaussian(count, rows, streams) @ root(streams).T
    y = (h @ rng.choice(points, (count, streams, 1)))[..., 0] + np.sqrt(no) * gaussian(count, rows)
    s = np.tile(no * np.eye(rows), (count, 1, 1))
    return [harness.tensor(x.astype(np.complex64)) for x in (y, h, s)]
