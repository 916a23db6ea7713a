# Overnight charging, where everyone would like the cheap hours.
format: 1
name: tariff
transformer: {rated_kw: 100, max_kw: 150}
aging: {kind: thermal}
ambient: [0, 35]
price: {"00:30": 0.10, "05:30": 0.25, "16:00": 0.40, "21:00": 0.25}
evs:
  count: 45
  arrival: ["15:00", "21:00"]
  stay_hours: [6, 14]
  energy_kwh: [8, 30]
  max_kw: 11
base_load: {scale: 0.85}
