name: mine
step_hours: 1
evs: {count: 6}
