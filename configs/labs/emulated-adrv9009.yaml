# Eight elements from a ZU11EG with FMComms8, emulated. The real twin is adrv9009.yaml.
name: emulated-adrv9009
kind: emulated
carrier_hz: 2.4 GHz
bandwidth_hz: 6.144 MHz
transmitter:
  sample_rate_hz: 245.76 MS/s
  gain_db: -20
  max_gain_db: -10
  radios:
    - {name: tx, model: fmcomms8}
receivers:
  - {name: rx0, model: adrv9009, sample_rate_hz: 245.76 MS/s, angle_deg: 10, distance_m: 3}
  - {name: rx1, model: pluto, angle_deg: -11, distance_m: 3}
  - {name: rx2, model: pluto, angle_deg: 48, distance_m: 3}
  - {name: rx3, model: pluto, angle_deg: -48, distance_m: 3}
calibration:
  probe: rx0
  second_probe: rx1
emulation:
  rehearsal: true   # a campaign that the real lab can run takes the path that it would there
