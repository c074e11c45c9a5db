"""Train PPO on an actuator that reverses unseen, where it beats every linear feedback u = −Kx.

The sign of the actuator shows only in how the state has answered earlier actions, so the network
is given the last four steps. It takes about a minute on one core.
"""

import argparse

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import mjls_gym
from mjls_agents.sb3 import JumpVecEnv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=500_000)
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()

torch.set_num_threads(1)  # The network is too small to gain from more.
env = JumpVecEnv("MJLS-reversal-v0", 64, history=4, observation="flat", max_episode_steps=100)
system = env.get_attr("system")[0]
model = PPO(
    "MlpPolicy",
    VecNormalize(env, gamma=0.95),
    n_steps=64,
    batch_size=512,
    n_epochs=5,
    learning_rate=1e-3,
    gamma=0.95,
    gae_lambda=0.8,
    policy_kwargs={"log_std_init": -1.2},
    seed=arguments.seed,
)
model.learn(arguments.steps)

# `evaluate` finds the history, the layout and the normalisation in the model.
result = mjls_gym.evaluate(system, model)
linear = mjls_gym.solve_structured(system)
low, high = result.gap_interval
print(f"best linear feedback: cost {linear.cost:.2f}")
print(f"PPO:                  cost {result.cost:.2f}")
print(f"gap to the {result.reference}: {result.gap_percent:.0f} % ({low:.0f} to {high:.0f})")
