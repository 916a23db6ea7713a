# The days of heat, with drivers who misstate their stay and energy, and a 6 A floor on one phase.
format: 1
base: heat
name: drivers
evs: {stay_error: 0.5, energy_error: 0.6, min_kw: 1.4}
