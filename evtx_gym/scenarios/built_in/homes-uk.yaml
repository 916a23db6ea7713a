# The site and daily energy of homes, with drivers fitted to homes in the UK.
format: 1
base: homes
name: homes-uk
evs: {file: homes-uk.json}
