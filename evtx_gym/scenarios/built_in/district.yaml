# The network of feeder, the EVs and prices of tariff, misreports, and a 6 A floor on three phases.
format: 1
name: district
aging: {kind: thermal}
ambient: [0, 35]
price: {"00:30": 0.10, "05:30": 0.25, "16:00": 0.40, "21:00": 0.25}
evs:
  arrival: ["15:00", "21:00"]
  stay_hours: [6, 14]
  energy_kwh: [8, 30]
  max_kw: 11
  min_kw: 4.14
  stay_error: 0.5
  energy_error: 0.6
network:
  - {name: feeder, max_kw: 380}
  - {name: north, parent: feeder, rated_kw: 100, max_kw: 150}
  - {name: north-1, parent: north, max_kw: 70, base_load: {scale: 0.34}, evs: {count: 26}}
  - {name: north-2, parent: north, max_kw: 110, base_load: {scale: 0.51}, evs: {count: 19}}
  - {name: centre, parent: feeder, rated_kw: 160, max_kw: 240}
  - {name: centre-1, parent: centre, max_kw: 160, base_load: {scale: 0.85}, evs: {count: 32}}
  - {name: centre-2, parent: centre, max_kw: 110, base_load: {scale: 0.51}, evs: {count: 26}}
  - {name: south, parent: feeder, rated_kw: 50, max_kw: 75}
  - {name: south-1, parent: south, max_kw: 50, base_load: {scale: 0.2125}, evs: {count: 19}}
  - {name: south-2, parent: south, max_kw: 40, base_load: {scale: 0.2125}, evs: {count: 13}}
