"""Train Tianshou's PPO on the small system, and report its gap to the optimum."""

import argparse

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorProbabilistic, ContinuousCritic
from torch import nn
from torch.distributions import Independent, Normal

import mjls_gym
from mjls_gym.envs.observations import convert


def make_env():
    # Tianshou's stock networks need the observation as one vector.
    return gym.make("MJLS-small-v0", observation="features", max_episode_steps=10)


def make_net():
    return Net(state_shape=env.observation_space.shape, hidden_sizes=[32, 32], activation=nn.Tanh)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0)
seed = parser.parse_args().seed

torch.manual_seed(seed)
# Tianshou shuffles its minibatches with NumPy's global generator.
np.random.seed(seed)  # noqa: NPY002
env, envs = make_env(), DummyVectorEnv([make_env] * 25)
envs.seed(seed * len(envs))  # Each copy takes the next number.
system = env.unwrapped.system

actor = ContinuousActorProbabilistic(
    preprocess_net=make_net(), action_shape=env.action_space.shape, unbounded=True
)
with torch.no_grad():
    # Start near zero gain. With a bias, u would not vanish at x = 0, and that is paid for ever.
    actor.sigma_param.fill_(-1.5)
    actor.mu.model[-1].weight.mul_(0.01)
    for name, parameter in actor.named_parameters():
        if name.endswith("bias"):
            parameter.zero_().requires_grad_(False)
policy = ProbabilisticActorPolicy(
    actor=actor,
    dist_fn=lambda mean_and_sigma: Independent(Normal(*mean_and_sigma), 1),
    action_space=env.action_space,
    action_scaling=False,
    deterministic_eval=True,
)
algorithm = PPO(
    policy=policy,
    critic=ContinuousCritic(preprocess_net=make_net()),
    optim=AdamOptimizerFactory(lr=3e-3),
    gae_lambda=0.8,
    ent_coef=0.0,
    max_grad_norm=0.5,
)
algorithm.run_training(
    OnPolicyTrainerParams(
        training_collector=Collector(algorithm, envs, VectorReplayBuffer(1500, len(envs))),
        max_epochs=1,
        epoch_num_steps=45_000,
        collection_step_num_env_steps=1500,
        update_step_num_repetitions=4,
        batch_size=250,
        show_progress=False,
        verbose=False,
    )
)


@torch.no_grad()
def act(observation):
    return policy.compute_action(convert(observation, "features", system.n_modes))


result = mjls_gym.evaluate(system, act, episodes=200, horizon=100)
low, high = result.gap_interval
print(f"gap to the optimum: {result.gap_percent:.2f} % ({low:.2f} to {high:.2f})")
