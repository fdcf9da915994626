# Sets each class in own_receiver.py against a built-in one.
name: own-receiver
antennas: 1
precoder: none
frame: {delay_bins: 64}
channel: {profile: eva, speed: 120 km/h}
sweep:
  waveform, estimator, detector:
    - [otfs, wiener, lmmse]
    - ["own_receiver.py:Ocdm", wiener, lmmse]
    - [otfs, "own_receiver.py:Hold", lmmse]
    - [otfs, wiener, "own_receiver.py:Lsqr"]
  snr_db: [10, 20]
draws: 10
frames: 2
