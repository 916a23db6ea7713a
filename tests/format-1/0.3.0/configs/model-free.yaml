# The model-free baseline: a linear policy that learns from returns alone, by an evolution strategy.
# Name a task with --scenario. Large sites get fewer steps, unless total_steps is given.
format: 1
scenarios: [district]
policy: linear
num_envs: 32 # Each update plays half as many days, each one twice.
learning_rate: 0.4 # How far an update moves the actions. It falls to 0.
noise_start: 1.0 # How far a trial's weights move the actions.
noise_end: 0.3
