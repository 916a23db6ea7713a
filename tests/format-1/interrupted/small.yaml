scenarios: S1
width: 4
num_envs: 64
total_steps: 4096
validations: 4
validation_episodes: 2
test_episodes: 2
