# The run behind the packaged `ppo`. Other fields are as in ppo.yaml.
format: 1
width: 64
total_steps: 22000000
num_envs: 512
batch_size: 2048
learning_rate: 0.006
gamma: 0.97
noise_start: 0.8
noise_end: 0.08
validations: 40
validation_episodes: 200
test_episodes: 200
