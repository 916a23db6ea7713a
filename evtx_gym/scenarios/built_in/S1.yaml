# Few EVs and ample headroom.
format: 1
name: S1
step_hours: 0.25
horizon_hours: 24
start_time: "12:00"
transformer: {rated_kw: 100, max_kw: 120, alpha: 2}
evs:
  count: 8
  arrival: ["15:00", "20:00"]
  stay_hours: [4, 8]
  energy_kwh: [8, 30]
  max_kw: 7
  penalty: 2
  critical_count: 0
  critical_penalty: 10
base_load: {scale: 0.60}
