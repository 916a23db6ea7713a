# The default training run: the set policy on the regret reward. Copy it and edit.
format: 1
scenarios: [S1, S2, S3, S4] # Built-in names, or YAML files relative to this one.
policy: set # Or mlp; or grid, site, linear or local, as the other configs show.
reward: regret # Or cost. Scores are always the cost.
width: 48
skip_idle: true # Play through steps in which no EV wants energy.

total_steps: 1600000
num_envs: 256
rollout_steps: 16 # Per env, between updates.
batch_size: 1024
epochs: 1
optimizer: muon # Or adam.
learning_rate: 0.008 # It falls linearly to 0.
gamma: 0.95
gae_lambda: 0.5
clip_range: 0.2
noise_start: 1.0 # The actions' standard deviation, which falls geometrically.
noise_end: 0.1

validations: 20 # Each one also writes a checkpoint.
validation_episodes: 48 # Per scenario.
test_episodes: 50 # Per scenario, for the final comparison.
