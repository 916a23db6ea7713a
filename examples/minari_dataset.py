"""An offline dataset of `mpc`'s training days, through Minari.

It needs `pip install "minari[create,hdf5]"`, and is written under MINARI_DATASETS_PATH, which is
~/.minari/datasets by default.
"""

import gymnasium as gym
import minari

import baselines
import evtx_gym


def main(episodes=100, name="evtx/S3/mpc-v0"):
    scenario = evtx_gym.load_scenario("S3")
    env = gym.make("EVTransformer-v0", scenario=scenario, split="train")
    env = minari.DataCollector(env, record_infos=True)
    agent = baselines.make("mpc", scenario)
    for seed in range(episodes):
        observation, _ = env.reset(seed=seed)
        ended = False
        while not ended:
            observation, _, ended, _, _ = env.step(agent.predict(observation)[0])
    env.create_dataset(name, algorithm_name="mpc", description="mpc on training days of S3")
    env.close()

    dataset = minari.load_dataset(name)
    print(f"{name}: {dataset.total_steps} steps of {dataset.recover_environment().spec.id}")
    return dataset


if __name__ == "__main__":
    main()
