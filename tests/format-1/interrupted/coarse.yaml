base: S1
step_hours: 2
