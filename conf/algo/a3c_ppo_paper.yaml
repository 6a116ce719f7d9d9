# A3C+PPO with the network, reward and hyper-parameters of the paper.
defaults: [base_a3c_ppo_paper, _self_]
