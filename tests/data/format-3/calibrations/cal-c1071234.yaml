# Each element's measured error, relative to element 0. Intervals (ci) are ±, at 95%.
format_version: 2
created: '2026-12-24T17:31:06+00:00'
method: air
carrier_hz: 2400000000.0
sample_rate_hz: 1600000.0
gain_db: -20.0
snr_db: 28.8
radios:
- name: tx
  model: pluto-2ch
  serial: emulated-42122322c7a6
  channels: [0, 1]
  temperature_c: 36.0
elements:
- {phase_deg: 0.0, gain_db: 0.0, delay_samples: 0.0, phase_ci_deg: 0.0, gain_ci_db: 0.0, delay_ci_samples: 0.0}
- {phase_deg: 65.948, gain_db: -1.47016, delay_samples: -0.142688, phase_ci_deg: 0.0254, gain_ci_db: 0.00293, delay_ci_samples: 0.000244}
notes: ['2 positions agree, so the room adds no echo that shows']
positions:
- receiver: rx0
  angle_deg: 20.0
  used: true
  span_hz: 400000.0
  gain_db:
  - [0.0, -0.002]
  - [0.0, -0.001]
  - [0.0, 0.0]
  - [0.0, 0.0]
  - [0.0, -0.001]
  phase_deg:
  - [0.0, 0.0]
  - [0.0, -0.01]
  - [0.0, -0.02]
  - [0.0, -0.02]
  - [0.0, -0.01]
- receiver: rx1
  angle_deg: -20.0
  used: true
  span_hz: 400000.0
  gain_db:
  - [0.0, 0.001]
  - [0.0, 0.001]
  - [0.0, 0.002]
  - [0.0, 0.003]
  - [0.0, 0.006]
  phase_deg:
  - [0.0, -0.03]
  - [0.0, -0.02]
  - [0.0, -0.01]
  - [0.0, 0.02]
  - [0.0, 0.05]
