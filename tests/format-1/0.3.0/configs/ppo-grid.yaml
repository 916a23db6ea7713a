# The grid policy from scratch, with no teacher. For `heat`, these are the values that
# `evtx-gym train --scenario heat` picks by itself. ppo.yaml explains the other fields.
format: 1
scenarios: [heat] # Any mix of sites. They may differ in their networks, slots and steps.
policy: grid # It becomes `site` where a scenario has batteries, sun, a meter or phases.
start_from: null # A packaged model's name, or a model folder, whose weights to begin with.
width: 64

total_steps: 710000
warm_up_share: 0.9 # Of the steps, spent following the cost's slopes before PPO. 0 is PPO alone.
random_sites: 0 # Made-up sites to train on too.
random_share: 0.8 # Of the episodes, which they then get.
num_envs: 45
rollout_steps: 32
batch_size: 360
learning_rate: 0.004
noise_start: 0.3
noise_end: 0.05
validations: 10
