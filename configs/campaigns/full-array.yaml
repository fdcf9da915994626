# THP against its linear rivals as the array fills up with users, who are not grouped.
# Each precoder serves those of them that give it the highest rate.
name: full-array
antennas: 8
channel: {paths: 3, max_correlation: 1}
scheduler: greedy
frame: {modulation: 16qam}
snr_db: 30
sweep:
  precoder: [thp-mmse, rzf, ofdm-rzf, thp-full, zf]
  users: {from: 1, to: 8, step: 1}
draws: 40
frames: 2
