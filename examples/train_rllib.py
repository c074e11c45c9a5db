"""Train RLlib's PPO on the small system, and report its gap to the optimum.

It drives RLlib's environment runner and learner in this process, and starts no Ray cluster.
"""

import argparse
import os

# Read when ray is imported. A cluster would open ports and ask cloud metadata servers where it is.
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"

import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner

import mjls_gym
from mjls_gym.envs.observations import convert

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0)
seed = parser.parse_args().seed

torch.manual_seed(seed)
config = (
    PPOConfig()
    # RLlib has no default encoder for a Dict with a Discrete key, so the observation is a vector.
    .environment(
        "mjls_gym:MJLS-small-v0",
        env_config={"observation": "features", "max_episode_steps": 10},
        normalize_actions=False,
        clip_actions=True,
    )
    .env_runners(num_env_runners=0, num_envs_per_env_runner=25, batch_mode="complete_episodes")
    .rl_module(
        model_config={"fcnet_hiddens": [32, 32], "free_log_std": True, "vf_share_layers": False}
    )
    .training(lr=3e-3, lambda_=0.8, use_kl_loss=False, grad_clip=0.5)
    .debugging(seed=seed)
)
runner = SingleAgentEnvRunner(config=config)
learner = config.build_learner(env=runner.env)
module = learner.module["default_policy"]
with torch.no_grad():
    # Start near zero gain. With a bias, u would not vanish at x = 0, and that is paid for ever.
    module.pi.log_std.fill_(-1.5)
    module.pi.net.mlp[-1].weight.mul_(0.01)
    for name, parameter in module.named_parameters():
        if name.startswith(("pi.", "encoder.actor_encoder.")) and name.endswith("bias"):
            parameter.zero_().requires_grad_(False)

for _ in range(30):
    runner.module.set_state(module.get_state(inference_only=True))
    learner.update(episodes=runner.sample(num_timesteps=1500), num_epochs=4, minibatch_size=250)

system = runner.env.unwrapped.envs[0].unwrapped.system


@torch.no_grad()
def policy(observation):
    features = torch.from_numpy(convert(observation, "features", system.n_modes))
    outputs = module.forward_inference({"obs": features[None]})["action_dist_inputs"]
    return outputs[0, : system.n_inputs].clamp(-1, 1).numpy()  # The mean; then comes log σ.


result = mjls_gym.evaluate(system, policy, episodes=200, horizon=100)
low, high = result.gap_interval
print(f"gap to the optimum: {result.gap_percent:.2f} % ({low:.2f} to {high:.2f})")
