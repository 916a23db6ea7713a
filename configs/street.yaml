# A scenario of your own: S2, with a smaller transformer and faster chargers.
# docs/scenarios.md lists every field.
format: 1
base: S2
name: street
transformer: {rated_kw: 80, max_kw: 100, alpha: 3}
evs:
  count: 15
  max_kw: 11
  arrival: ["16:00", "21:00"]
  stay_hours: [4, 12]
