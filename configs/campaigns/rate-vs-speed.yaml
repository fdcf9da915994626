# What holds the rate as users speed up: the precoder, not the waveform. The transmitter knows the
# channel exactly. The frame is LTE's narrowest, on which the echoes span five chips.
name: rate-vs-speed
antennas: 4
users: 4
scheduler: greedy
snr_db: 30
sync: exact
frame: {modulation: 256qam, delay_bins: 128, subcarrier_spacing: 15 kHz}
channel: {profile: cdl-c, delay_spread: 300 ns, max_correlation: 1}
sweep:
  precoder, waveform: [[thp-mmse, otfs], [rzf, otfs], [rzf, ofdm], [ofdm-rzf, ofdm]]
  channel.speed: [0, 60, 120, 250, 500]
draws: 20
frames: 1
