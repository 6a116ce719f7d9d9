# A3C with the network, reward and hyper-parameters of the paper.
defaults: [base_a3c_paper, _self_]
