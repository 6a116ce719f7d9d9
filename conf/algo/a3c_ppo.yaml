# A3C with PPO's clipped surrogate, tuned.
defaults: [base_a3c_ppo, _self_]
