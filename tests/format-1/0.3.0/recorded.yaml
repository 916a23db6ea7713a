format: 1
name: stored-files
step_hours: 1
transformer: {rated_kw: 50, max_kw: 75}
aging: {kind: thermal, max_hot_spot_c: 120}
evs: {file: sessions.csv, max_kw: 7}
base_load: {file: meter.csv}
