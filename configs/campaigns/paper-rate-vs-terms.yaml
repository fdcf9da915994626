# Sum rate as more crosstalk terms are cancelled, under favorable propagation.
name: paper-rate-vs-terms
antennas: 8
users: 4
channel: {paths: 3, propagation: favorable, delay_decay: 0.362}
sweep:
  precoder, terms: [[none, 0], [thp, 1], [thp, 2], [thp, 3], [thp, 6], [thp-closed, 6]]
  snr_db: {from: 0, to: 50, step: 5}
draws: 200
frames: 2
