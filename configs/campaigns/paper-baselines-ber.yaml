# BER of THP against MRT and against OFDM with zero forcing.
name: paper-baselines-ber
antennas: 20
users: 4
channel: {paths: 2, delay_decay: 0.362}
sweep:
  # With `sync: delay` the OFDM receiver leaves its strongest path's Doppler in.
  precoder, sync: [[thp, bins], [mrt, bins], [ofdm-zf, bins], [ofdm-zf, delay]]
  snr_db: {from: 0, to: 30, step: 5}
draws: 400
frames: 4
