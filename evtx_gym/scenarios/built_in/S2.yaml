# The limit starts to bind in the evening.
format: 1
name: S2
step_hours: 0.25
horizon_hours: 24
start_time: "12:00"
transformer: {rated_kw: 100, max_kw: 120, alpha: 2}
evs:
  count: 20
  arrival: ["14:30", "19:30"]
  stay_hours: [2.5, 6]
  energy_kwh: [8, 30]
  max_kw: 7
  penalty: 2
  critical_count: 0
  critical_penalty: 10
base_load: {scale: 0.75}
