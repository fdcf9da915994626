# One two-channel Pluto and two stock ones, emulated. The real twin is pluto.yaml.
name: emulated-pluto
kind: emulated
carrier_hz: 2.4 GHz
transmitter:
  sample_rate_hz: 1.6 MS/s
  gain_db: -20
  max_gain_db: -10
  radios:
    - {name: tx, model: pluto-2ch}
receivers:
  - {name: rx0, model: pluto, sample_rate_hz: 2.5 MS/s, angle_deg: 20}
  - {name: rx1, model: pluto, sample_rate_hz: 2.5 MS/s, angle_deg: -20}
calibration:
  probe: rx0
  second_probe: rx1
emulation:
  rehearsal: true   # a campaign that the real lab can run takes the path that it would there
