# Equalise at the transmitter, at the receivers, or at both, as the transmitter's CSI gets worse.
# Each may choose its users. A receiver that equalises pays for its pilot.
name: where-to-equalise
antennas: 8
users: 4
scheduler: greedy
frame: {delay_bins: 128, modulation: 256qam}
channel: {paths: 3, max_doppler: 3, max_correlation: 1}
snr_db: 20
timed: true
sweep:
  precoder, detector:
    - [thp-mmse, one-tap]
    - [none, ep]
    - [thp-mmse, lmmse]
    - [rzf, ep]
  csi_error_db: [-30, -20, -10, -5, 0]
draws: 20
frames: 2
labels: {none: Beams}
