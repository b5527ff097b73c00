"""The channels that carry messages along a graph's edges, on perfect and imperfect networks."""
