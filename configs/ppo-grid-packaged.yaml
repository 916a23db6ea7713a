# The run behind the packaged `ppo-grid`. ppo-grid.yaml and ppo.yaml explain the fields.
format: 1
scenarios: [heat, drivers, tariff, feeder, district, S3]
policy: grid
random_sites: 3000
width: 64
total_steps: 4200000
num_envs: 96
rollout_steps: 32
batch_size: 1536
learning_rate: 0.003
noise_start: 0.25
noise_end: 0.05
validations: 4
validation_episodes: 48
test_episodes: 2
