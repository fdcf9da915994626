"""A waveform of your own: AFDM to two receivers at once, each in the null of the other's beam.

Run it as `python own_waveform.py [LAB]`. It writes afdm.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import testbed

CHIRPS, SYMBOLS, PREFIX = 128, 16, 8

# AFDM is OFDM between two chirps. With 2·CHIRPS·c1 a whole number, its prefix is a cyclic one.
n = np.arange(CHIRPS)
time_chirp = np.exp(2j * np.pi * 3 / (2 * CHIRPS) * n**2)
symbol_chirp = np.exp(2j * np.pi * np.sqrt(2) * n**2)


def modulate(symbols):
    """(users, SYMBOLS, CHIRPS) to (users, samples)."""
    blocks = time_chirp * np.fft.ifft(symbol_chirp * symbols, norm="ortho")
    return np.concatenate([blocks[..., -PREFIX:], blocks], axis=-1).reshape(len(symbols), -1)


def demodulate(samples):
    blocks = samples.reshape(SYMBOLS, -1)[:, PREFIX:]
    return np.fft.fft(blocks / time_chirp, norm="ortho") / symbol_chirp


levels = np.random.default_rng(1).choice([-3, -1, 1, 3], (2, 2, SYMBOLS, CHIRPS))
sent = (levels[0] + 1j * levels[1]) / np.sqrt(10)  # 16-QAM

with testbed.open_lab(sys.argv[1] if len(sys.argv) > 1 else "emulated-pluto") as lab:
    lab.calibrate()
    users, channels = lab.receivers[:2], lab.sound()
    beams = np.linalg.pinv([channels[name].response for name in users])  # zero forcing
    heard = lab.exchange(beams @ modulate(sent))

figure, panels = plt.subplots(1, 2, figsize=(7, 3.6), layout="constrained")
for axes, name, own in zip(panels, users, sent, strict=True):
    received = demodulate(heard[name])
    title = f"{name}: EVM {10 * np.log10(np.mean(np.abs(received - own) ** 2)):.1f} dB"
    axes.plot(received.real.ravel(), received.imag.ravel(), ".", markersize=2)
    axes.set(title=title, aspect="equal", xlabel="I", ylabel="Q")
    print(title)
figure.savefig("afdm.png", dpi=110)
