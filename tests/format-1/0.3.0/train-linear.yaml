scenarios: equipped.yaml
policy: linear
num_envs: 8
total_steps: 2048
validations: 2
validation_episodes: 2
test_episodes: 2
