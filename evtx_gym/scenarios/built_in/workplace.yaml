# A workplace garage, with drivers and statements fitted to JPL's. workplace.json has the credit.
format: 1
name: workplace
start_time: "03:00"
step_hours: 0.25
transformer: {rated_kw: 75, max_kw: 112}
ambient: [15, 30]
evs: {file: workplace.json, max_kw: 7, min_kw: 1.4, stated: recorded}
base_load: {scale: 0}
