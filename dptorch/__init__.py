"""Private decentralized and federated optimization in PyTorch."""
