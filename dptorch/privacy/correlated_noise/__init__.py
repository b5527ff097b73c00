"""This noise is correlated between agents, so that most of it cancels in their mean.

``cancelling`` holds the source of noise, ``pairwise_terms`` draws what two agents share, and ``exposure`` accounts
for it. The idea is that of DECOR: Allouah and others, "The Privacy Power of Correlated Noise in Decentralized
Learning", 2024, https://proceedings.mlr.press/v235/allouah24b.html.
"""
