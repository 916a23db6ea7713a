"""PPO with TorchRL, on the native vector env. It needs `pip install torchrl`."""

import gymnasium as gym
import torch
from tensordict.nn import NormalParamExtractor, TensorDictModule
from torch import nn
from torchrl.envs import ExplorationType, GymWrapper, set_exploration_type
from torchrl.modules import MLP, ProbabilisticActor, TanhNormal, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import baselines
import evtx_bench


def main(updates=100, num_envs=64, seed=0, test_days=30):
    torch.manual_seed(seed)
    # TorchRL takes a vector env only if it resets in the same step, or not by itself.
    options = {"reward": "regret", "split": "train", "autoreset_mode": "SameStep"}
    envs = gym.make_vec("evtx_gym:EVTransformer-v0", num_envs, scenario="S3", **options)
    envs = baselines.SiteControl(envs)  # Two numbers as the action, whatever the number of EVs.
    (inputs,), (outputs,) = envs.single_observation_space.shape, envs.single_action_space.shape
    env = GymWrapper(envs)
    env.set_seed(seed * num_envs)  # Env i gets this seed plus i.

    spread = NormalParamExtractor("biased_softplus_0.35")  # The noise that it starts with.
    network = nn.Sequential(MLP(inputs, 2 * outputs, num_cells=[64, 64]), spread)
    actor = ProbabilisticActor(
        TensorDictModule(network, ["observation"], ["loc", "scale"]),
        ["loc", "scale"],
        distribution_class=TanhNormal,
        default_interaction_type=ExplorationType.RANDOM,
        return_log_prob=True,
    )
    critic = ValueOperator(MLP(inputs, 1, num_cells=[64, 64]))
    advantage = GAE(gamma=0.95, lmbda=0.5, value_network=critic)
    loss = ClipPPOLoss(actor, critic, entropy_bonus=False, normalize_advantage=True)
    optimizer = torch.optim.Adam(loss.parameters(), 1e-3)

    for _ in range(updates):
        with torch.no_grad():
            batch = advantage(env.rollout(96, actor, break_when_any_done=False)).reshape(-1)
        for _ in range(4):
            for rows in torch.randperm(len(batch)).chunk(4):
                losses = loss(batch[rows])
                optimizer.zero_grad()
                (losses["loss_objective"] + losses["loss_critic"]).backward()
                optimizer.step()

    @torch.no_grad()
    def act(observation):
        with set_exploration_type(ExplorationType.DETERMINISTIC):
            return actor(observation=torch.tensor(observation))[2].numpy()

    agents = {"torchrl": baselines.SiteControl.agent(act)}
    results = evtx_bench.compare(agents, "S3", range(test_days), baselines=[])
    print(evtx_bench.summarize(results)[["agent", "cost", "gap_closed"]])
    return results


if __name__ == "__main__":
    main()
