"""Filterbank and PSRFITS files, made without the package."""

import struct

import numpy as np
from astropy.io import fits

K = 1 / 2.41e-4
DT = 256e-6
START = 59000.25


def centres(channels=64):
    return 1600 - 400 * (np.arange(channels) + 0.5) / channels


def noise(seed, count=1 << 15, channels=64):
    return np.random.default_rng(seed).standard_normal((count, channels), np.float32)


def pulsar(shape, frequency, dm, snr, width=0.08, fdot=0.0, heights=None, turns_of=None):
    """Gaussian pulses of this matched-filter S/N in unit noise. `heights` scales each pulse."""
    megahertz = centres(shape[1])
    times = np.arange(shape[0])[:, None] * DT - K * dm * (megahertz**-2 - megahertz[0] ** -2)
    turns = turns_of(times) if turns_of else times * (frequency + fdot * (times - shape[0] * DT) / 2) + 0.3
    pulses = np.exp(-4 * np.log(2) * ((turns % 1 - 0.5) / width) ** 2)
    pulses *= snr / np.sqrt(pulses.var() * pulses.size)
    if heights is not None:
        pulses *= (heights / heights.mean())[np.floor(turns).astype(int) % heights.size]
    return pulses.astype(np.float32)


def digitised(values, bits=8, step=None):
    step = step or {1: 1, 2: 1, 4: 0.4, 8: 1 / 8, 16: 1e-3}[bits]
    return np.clip(np.floor(values / step + 2 ** (bits - 1)), 0, 2**bits - 1).astype(int)


def packed(values, bits, is_first_highest):
    shifts = np.arange(0, 8, bits)[:: -1 if is_first_highest else 1]
    return (values.reshape(-1, shifts.size) << shifts).sum(axis=1).astype("u1")


def word(text):
    return struct.pack("<i", len(text)) + text.encode()


def write_filterbank(path, values, bits=32, megahertz=None, listed=False, **keys):
    """`values` are by time, any IF, and channel."""
    megahertz = centres(values.shape[-1]) if megahertz is None else megahertz
    header = {"telescope_id": 6, "data_type": 1, "nchans": megahertz.size, "nbits": bits, "tstart": START, "tsamp": DT}
    header |= {"src_raj": 174804.85, "src_dej": -244645.0}
    header |= {} if listed else {"fch1": float(megahertz[0]), "foff": float(megahertz[1] - megahertz[0])}
    items = [*(header | keys).items(), *(("fchannel", float(own)) for own in megahertz if listed)]
    text = b"".join(word(key) + struct.pack("<d" if isinstance(value, float) else "<i", value) for key, value in items)
    stored = packed(values, bits, False) if bits < 8 else values.astype({8: "u1", 16: "<u2", 32: "<f4"}[bits])
    path.write_bytes(word("HEADER_START") + text + word("HEADER_END") + stored.tobytes())
    return path


def write_psrfits(path, raw, bits, rows, scales=1.0, offsets=0.0, weights=1.0, primary=(), middles=None, **keys):
    """`raw` is by row, time, polarisation and channel."""
    _, length, polarisations, channels = raw.shape
    stored = packed(raw, bits, dict(primary).get("BACKEND") != "FB_1BIT") if bits < 8 else None
    stored = raw.astype({8: "u1", 16: ">i2", 32: ">f4"}[bits]).view("u1") if stored is None else stored
    by_row = (len(rows), polarisations, channels)
    columns = {
        "OFFS_SUB": ("D", (np.array(rows) + 0.5) * length * DT if middles is None else middles),
        "DAT_FREQ": (f"{channels}E", np.tile(centres(channels), (len(rows), 1))),
        "DAT_WTS": (f"{channels}E", np.broadcast_to(weights, by_row[::2])),
        "DAT_OFFS": (f"{polarisations * channels}E", np.broadcast_to(offsets, by_row).reshape(len(rows), -1)),
        "DAT_SCL": (f"{polarisations * channels}E", np.broadcast_to(scales, by_row).reshape(len(rows), -1)),
        "DATA": (f"{stored.size // len(rows)}B", stored.reshape(len(rows), -1)),
    }
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, form, array=values) for name, (form, values) in columns.items()], name="SUBINT"
    )
    table.header.update(NPOL=polarisations, TBIN=DT, NBITS=bits, NCHAN=channels, NSBLK=length, NCHNOFFS="*")
    table.header.update(keys)
    first = fits.PrimaryHDU()
    first.header.update(FITSTYPE="PSRFITS", OBS_MODE="SEARCH", STT_IMJD=59000, STT_SMJD=21600, STT_OFFS=0.25)
    first.header.update(primary)
    fits.HDUList([first, table]).writeto(path)
    return path


def interfere(values, seed):
    """Add jammed channels, patches, sparks, a drift and hum to unit noise. Returns 8-bit values behind a bandpass."""
    random = np.random.default_rng(seed)
    count, channels = values.shape
    times = np.arange(count) * DT
    values = values.copy()
    for channel, frequency in ((11, 3.1), (40, 217.0)):
        values[:, channel] += 0.8 * (np.sin(2 * np.pi * frequency * times) > 0)
    for start in random.integers(0, count - 3000, 6):
        first = random.integers(0, channels - 3)
        values[start : start + 3000, first : first + 2] += 4 * random.standard_normal((3000, 1)) ** 2
    for start in random.integers(0, count - 20, 20):
        values[start : start + random.integers(1, 20), random.integers(0, channels // 2) :] += 4
    values += (np.cumsum(random.standard_normal(count)) / np.sqrt(count) + 0.03 * np.sin(2 * np.pi * 50.01 * times))[
        :, None
    ]
    gains = 0.8 + 0.3 * np.sin(np.arange(channels) / 7)
    gains[[0, 25]] = 0
    levels = np.clip(gains * (100 + 10 * values) + 0.5, 0, 255).astype(int)
    levels[5000:5700] = 0
    return levels
