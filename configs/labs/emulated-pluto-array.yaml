# Eight elements from four two-channel Plutos, emulated. The real twin is pluto-array.yaml.
name: emulated-pluto-array
kind: emulated
carrier_hz: 2.4 GHz
transmitter:
  sample_rate_hz: 1.6 MS/s
  gain_db: -20
  max_gain_db: -10
  shared_clock: true
  alignment: tdd
  radios:
    - {name: tx0, model: pluto-2ch}
    - {name: tx1, model: pluto-2ch}
    - {name: tx2, model: pluto-2ch}
    - {name: tx3, model: pluto-2ch}
receivers:
  - {name: rx0, model: pluto, angle_deg: 10, distance_m: 3}
  - {name: rx1, model: pluto, angle_deg: -11, distance_m: 3}
  - {name: rx2, model: pluto, angle_deg: 48, distance_m: 3}
  - {name: rx3, model: pluto, angle_deg: -48, distance_m: 3}
calibration:
  probe: rx0
  second_probe: rx1
emulation:
  rehearsal: true   # a campaign that the real lab can run takes the path that it would there
