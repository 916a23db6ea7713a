# The local baseline: one linear policy that every charger runs on its own view, with no messages.
# It learns as in model-free.yaml.
format: 1
scenarios: [village]
policy: local
total_steps: 1200000
num_envs: 128
noise_start: 0.5
noise_end: 0.15
