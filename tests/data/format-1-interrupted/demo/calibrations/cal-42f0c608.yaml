# Each element's measured error, relative to element 0. Intervals (ci) are ±, at 95%.
format_version: 1
created: '2026-12-21T18:28:47+00:00'
method: air
carrier_hz: 2400000000.0
sample_rate_hz: 2500000.0
gain_db: -20.0
snr_db: 28.5
radios:
- name: tx
  model: pluto-2ch
  serial: emulated-42122322c7a6
  channels: [0, 1]
  temperature_c: 36.0
elements:
- {phase_deg: 0.0, gain_db: 0.0, delay_samples: 0.0, phase_ci_deg: 0.0, gain_ci_db: 0.0, delay_ci_samples: 0.0}
- {phase_deg: 65.9213, gain_db: -1.47067, delay_samples: -0.14267, phase_ci_deg: 0.0486, gain_ci_db: 0.00437, delay_ci_samples: 0.000446}
