format: 1
base: S4
name: stored
step_hours: 0.25
horizon_hours: 24
start_time: "12:00"
slots: 12
transformer: {rated_kw: 100, max_kw: 120, alpha: 2}
evs:
  count: 10
  arrival: ["15:00", "21:00"]
  stay_hours: [1, 6]
  energy_kwh: [5, 40]
  max_kw: 11
  penalty: 3
  critical_count: 2
  critical_penalty: 9
base_load:
  scale: 0.9
  floor_kw: 30
  peaks: [{kw: 60, time: "19:00", width_hours: 2}, {kw: -70, time: "13:00", width_hours: 2.5}]
  noise: 0.05
  noise_correlation: 0.8
ambient: 20
thermal: {paper: plain, power_factor: 0.95, top_oil_rise_k: 50}
