# A site that runs on files. These three are synthetic, made by generate.py: put in your own.
format: 1
name: example-site
transformer: {rated_kw: 50, max_kw: 75} # Charging may lift the load to 1.5 times the rating.
aging: {max_hot_spot_c: 120} # It ages by its heat, which also limits charging.
evs:
  file: synthetic-sessions.csv
  max_kw: 7 # For sessions whose file gives no charger power.
base_load:
  file: synthetic-meter.csv
ambient:
  file: synthetic-weather.csv
