# The site and daily energy of workplace, with drivers fitted to an office in ACN-Data.
format: 1
base: workplace
name: workplace-office
evs: {file: workplace-office.json}
