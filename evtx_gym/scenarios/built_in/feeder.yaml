# One feeder, three transformers and six cables, with EVs like those of S3.
format: 1
name: feeder
aging: {kind: thermal}
ambient: [0, 35]
evs:
  arrival: ["14:00", "19:00"]
  stay_hours: [2, 5]
  energy_kwh: [8, 30]
  max_kw: 7
network:
  - {name: feeder, max_kw: 380}
  - {name: north, parent: feeder, rated_kw: 100, max_kw: 150}
  - {name: north-1, parent: north, max_kw: 70, base_load: {scale: 0.34}, evs: {count: 20}}
  - {name: north-2, parent: north, max_kw: 110, base_load: {scale: 0.51}, evs: {count: 15}}
  - {name: centre, parent: feeder, rated_kw: 160, max_kw: 240}
  - {name: centre-1, parent: centre, max_kw: 160, base_load: {scale: 0.85}, evs: {count: 25}}
  - {name: centre-2, parent: centre, max_kw: 110, base_load: {scale: 0.51}, evs: {count: 20}}
  - {name: south, parent: feeder, rated_kw: 50, max_kw: 75}
  - {name: south-1, parent: south, max_kw: 50, base_load: {scale: 0.2125}, evs: {count: 15}}
  - {name: south-2, parent: south, max_kw: 40, base_load: {scale: 0.2125}, evs: {count: 10}}
