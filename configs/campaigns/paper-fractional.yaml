# Favorable, practical, and practical with fractional delay and Doppler.
name: paper-fractional
antennas: 8
users: 3
sync: exact
channel: {paths: 4, delay_decay: 0.362}
sweep:
  precoder: [thp, thp-full]
  channel.propagation, channel.fractional_delay, channel.fractional_doppler:
    - [favorable, false, false]
    - [practical, false, false]
    - [practical, true, true]
  snr_db: {from: 0, to: 50, step: 5}
draws: 200
frames: 2
