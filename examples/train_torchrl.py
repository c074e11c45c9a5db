"""Train TorchRL's PPO on the small system, and report its gap to the optimum."""

import argparse

import gymnasium as gym
import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import mjls_gym
from mjls_gym.envs.observations import convert

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0)
seed = parser.parse_args().seed

# The native vector environment, with the autoreset mode that TorchRL needs.
envs = gym.make_vec(
    "MJLS-small-v0", 150, observation="features", max_episode_steps=10, autoreset_mode="SameStep"
)
system = envs.unwrapped.system
env = GymWrapper(envs)
env.set_seed(seed)
torch.manual_seed(seed)

features = system.n_modes * system.n_states
# Start near zero gain. With a bias, u would not vanish at x = 0, and that is paid for ever.
mean = MLP(
    features,
    system.n_inputs,
    num_cells=[32, 32],
    layer_kwargs={"bias": False},
    bias_last_layer=False,
)
with torch.no_grad():
    mean[-1].weight.mul_(0.01)
gaussian = torch.nn.Sequential(
    mean, AddStateIndependentNormalScale(system.n_inputs, init_value=-1.5)
)
actor = ProbabilisticActor(
    TensorDictModule(gaussian, ["observation"], ["loc", "scale"]),
    in_keys=["loc", "scale"],
    distribution_class=IndependentNormal,
    default_interaction_type="random",
    return_log_prob=True,
)
critic = ValueOperator(MLP(features, 1, num_cells=[32, 32]))
advantage = GAE(gamma=system.gamma, lmbda=0.8, value_network=critic, average_gae=True)
loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
optimiser = torch.optim.Adam(loss.parameters(), lr=3e-3)

for _ in range(30):
    with torch.no_grad():
        batch = advantage(env.rollout(10, actor)).reshape(-1)
    for _ in range(4):
        for rows in torch.randperm(len(batch)).split(250):
            terms = loss(batch[rows])
            optimiser.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"]).backward()
            torch.nn.utils.clip_grad_norm_(loss.parameters(), 0.5)
            optimiser.step()


@torch.no_grad()
def policy(observation):
    return mean(torch.from_numpy(convert(observation, "features", system.n_modes))).numpy()


result = mjls_gym.evaluate(system, policy, episodes=200, horizon=100)
low, high = result.gap_interval
print(f"gap to the optimum: {result.gap_percent:.2f} % ({low:.2f} to {high:.2f})")
