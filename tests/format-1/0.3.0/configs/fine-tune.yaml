# The packaged `ppo-site`, trained on for one site with equipment. Name it with --scenario.
format: 1
scenarios: [solar]
policy: site
start_from: ppo-site
total_steps: 3000000
num_envs: 96
learning_rate: 0.001
noise_start: 0.15
noise_end: 0.03
validation_episodes: 100
