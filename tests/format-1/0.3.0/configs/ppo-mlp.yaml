# Plain PPO: Stable-Baselines3's MLP on the paper's reward. Expect it to lose to urgency.
format: 1
scenarios: [S3]
policy: mlp
reward: cost
width: 64
epochs: 4
optimizer: adam
learning_rate: 0.001
gamma: 0.99
gae_lambda: 0.95
noise_end: 0.3
