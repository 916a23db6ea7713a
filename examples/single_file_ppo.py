"""PPO in one file, with torch and the native vector env alone."""

import gymnasium as gym
import torch
from torch import nn

import baselines
import evtx_bench

STEPS = 96  # One whole day in every env, for each update.
GAMMA, LAMBDA, CLIP = 0.95, 0.5, 0.2  # Regret charges mistakes at once, so horizons are short.


def network(inputs, outputs):
    layers = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    return nn.Sequential(*layers)


def gae(rewards, values):
    """Generalised advantage estimates, for whole episodes as [step, env]."""
    estimates, later, next_value = torch.empty_like(rewards), 0.0, 0.0
    for step in reversed(range(STEPS)):
        later = rewards[step] + GAMMA * next_value - values[step] + GAMMA * LAMBDA * later
        estimates[step], next_value = later, values[step]
    return estimates


def main(updates=150, num_envs=64, seed=0, test_days=30):
    torch.manual_seed(seed)
    options = {"reward": "regret", "split": "train", "autoreset_mode": "SameStep"}
    envs = gym.make_vec("evtx_gym:EVTransformer-v0", num_envs, scenario="S3", **options)
    envs = baselines.SiteControl(envs)  # Two numbers as the action, whatever the number of EVs.
    (inputs,), (outputs,) = envs.single_observation_space.shape, envs.single_action_space.shape
    actor, critic = network(inputs, outputs), network(inputs, 1)
    log_std = nn.Parameter(torch.full((outputs,), -1.0))
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters(), log_std], 1e-3)

    def policy(observations):
        return torch.distributions.Normal(actor(observations), log_std.exp())

    observation, _ = envs.reset(seed=seed * num_envs)  # Env i gets this seed plus i.
    for _ in range(updates):
        with torch.no_grad():
            played = []
            for _ in range(STEPS):
                state = torch.tensor(observation)
                action = policy(state).sample()
                observation, reward, *_ = envs.step(action.numpy())
                played.append((state, action, torch.tensor(reward).float()))
            states, actions, rewards = map(torch.stack, zip(*played, strict=True))
            values = critic(states).squeeze(-1)
            advantages = gae(rewards, values)
            returns = advantages + values
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
            old_log_probs = policy(states).log_prob(actions).sum(-1)
        for _ in range(4):
            for steps in torch.randperm(STEPS).chunk(4):
                log_probs = policy(states[steps]).log_prob(actions[steps]).sum(-1)
                ratio = (log_probs - old_log_probs[steps]).exp()
                clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
                surrogate = torch.min(ratio * advantages[steps], clipped * advantages[steps])
                error = critic(states[steps]).squeeze(-1) - returns[steps]
                optimizer.zero_grad()
                (error.square().mean() - surrogate.mean()).backward()
                optimizer.step()

    def act(observation):
        return actor(torch.tensor(observation)).detach().numpy()

    agents = {"mine": baselines.SiteControl.agent(act)}
    results = evtx_bench.compare(agents, "S3", range(test_days), baselines=[])
    print(evtx_bench.summarize(results)[["agent", "cost", "gap_closed"]])
    return results


if __name__ == "__main__":
    main()
