# The EVs of S3, on a transformer that ages by its temperature and may be overloaded.
format: 1
name: heat
transformer: {rated_kw: 100, max_kw: 180}
aging: {kind: thermal, life_price: 3, max_hot_spot_c: 140}
ambient: [0, 35]
evs:
  count: 35
  arrival: ["14:00", "19:00"]
  stay_hours: [2, 5]
  energy_kwh: [8, 30]
  max_kw: 7
base_load: {scale: 0.85}
