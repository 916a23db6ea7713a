# An apartment block's garage, with drivers fitted to a Norwegian site. homes.json has the credit.
format: 1
name: homes
start_time: "12:00"
step_hours: 0.25
transformer: {rated_kw: 50, max_kw: 75}
ambient: [0, 25]
evs: {file: homes.json, max_kw: 7.4}
base_load: {scale: 0.55}
