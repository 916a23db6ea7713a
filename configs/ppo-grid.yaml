# The grid policy from scratch, with no teacher. For `heat`, these are the values that
# `evtx-gym train --scenario heat` picks by itself. ppo.yaml explains the other fields.
format: 1
scenarios: [heat] # Any mix of sites. They may differ in their networks, slots and steps.
policy: grid # It becomes `site` where a scenario has batteries, sun, a meter or phases.
start_from: null # A packaged model's name, or a model folder, whose weights to begin with.
width: 64

total_steps: 710000
use_gradients: true # Follow the cost's gradients. With false, PPO trains it.
random_sites: 0 # Generated sites to train on too.
random_share: 0.8 # Of the episodes, which they then get.
num_envs: 45
rollout_steps: 32 # This and the next are for PPO.
batch_size: 360
learning_rate: 0.004
noise_start: 0.3
noise_end: 0.05
validations: 10
