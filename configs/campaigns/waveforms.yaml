# Five waveforms on EVA at 500 km/h, uncoded and coded. All have the same pilot and guard, and pay
# for them. OFDM's detector also cancels the leakage between its subcarriers.
name: waveforms
antennas: 1
precoder: none
frame: {delay_bins: 64, doppler_bins: 16, subcarrier_spacing: 15 kHz, modulation: 16qam}
channel: {profile: eva, speed: 500 km/h}
sweep:
  code.rate: [none, 3/4]
  waveform, detector:
    - [otfs, ep]
    - [afdm, ep]
    - [otsm, ep]
    - [single-carrier, ep]
    - [ofdm, ep]
    - [otfs, lmmse]
  snr_db: {from: 12, to: 26, step: 2}
draws: 50
frames: 4
