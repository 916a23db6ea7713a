# The example site as release 0.1.0 shipped it.
format: 1
name: example-site
transformer: {rated_kw: 50, max_kw: 60}
evs:
  file: ../../configs/site/synthetic-sessions.csv
  max_kw: 7 # For sessions whose file gives no charger power.
base_load:
  file: ../../configs/site/synthetic-meter.csv
ambient:
  file: ../../configs/site/synthetic-weather.csv
