# The run behind the packaged `ppo-site`. ppo-grid.yaml and ppo.yaml explain the fields.
format: 1
scenarios: [v2g, solar, hub, village]
policy: site
start_from: ppo-grid
random_sites: 1500
random_share: 0.55
total_steps: 3000000
num_envs: 96
learning_rate: 0.001
noise_start: 0.2
noise_end: 0.03
validations: 8
validation_episodes: 32
test_episodes: 2
