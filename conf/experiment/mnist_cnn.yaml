# @package _global_
# A small CNN on eight agents. Add data.path=FOLDER to read local files.
defaults:
  - override /algorithm: dgd
  - override /problem: cnn
  - override /data: mnist

agents: 8
rounds: 600
batch_size: 32
