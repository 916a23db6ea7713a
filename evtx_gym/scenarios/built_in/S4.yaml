# The days of S3, with seven EVs made critical.
format: 1
name: S4
step_hours: 0.25
horizon_hours: 24
start_time: "12:00"
transformer: {rated_kw: 100, max_kw: 120, alpha: 2}
evs:
  count: 35
  arrival: ["14:00", "19:00"]
  stay_hours: [2, 5]
  energy_kwh: [8, 30]
  max_kw: 7
  penalty: 2
  critical_count: 7
  critical_penalty: 10
base_load: {scale: 0.85}
