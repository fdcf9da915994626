# Sum rate of THP against the same baselines; sum_rate_no_overhead leaves the known symbols out.
name: paper-baselines-rate
antennas: 8
users: 4
channel: {paths: 3, delay_decay: 0.362}
sweep:
  # With `sync: delay` the OFDM receiver leaves its strongest path's Doppler in.
  precoder, sync: [[thp, bins], [mrt, bins], [ofdm-zf, bins], [ofdm-zf, delay]]
  snr_db: {from: 0, to: 50, step: 5}
draws: 200
frames: 2
