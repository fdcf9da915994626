# The eight precoders that use beams, over the same channels, at the same measured power.
name: compare-precoders
antennas: 8
users: 4
channel: {paths: 3}
sweep:
  precoder: [none, thp, thp-lean, thp-closed, thp-full, zf, mrt, ofdm-zf]
  snr_db: {from: 0, to: 40, step: 5}
draws: 400
frames: 4
