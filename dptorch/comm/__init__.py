"""Communication between agents. Every message of every algorithm passes through this package.

A message goes down through four layers:

    algorithm    calls network.mix, .average or .sum, or asks for network.channel(matrix)
    Network      knows the graph, the coordinator and the conditions, and picks a channel for them
    channel      carries values along the graph's edges, and runs the hooks on whatever it sends
    transport    moves the rows whose recipient lives in another process

**Network** (``network.py``) is all that an optimizer sees. Its base class, ``Host`` (``host.py``), says which agents
this process hosts. The graph and its mixing weights are a ``Topology`` (``topology.py``, with named ones in
``graphs.py``). Exact sums use ``all_reduce.py``. Those and the messages to and from a coordinator need no channel, and
pass the same hooks and transport.

**Channels** (``channels/``) do the gossip step W @ x. There is one for a perfect network, and one for each kind of
imperfect one: ``faults.py`` with ``time_varying_graphs.py``, ``compression.py``, and ``byzantine.py`` with
``robust_aggregation.py``. ``network_conditions.py`` decides what strikes in each round, from ``public_randomness.py``,
so that all processes agree on it without a message.

**Hooks** (``hooks.py``) are functions that see each batch of outgoing messages, and may count, record or change it.

**Transports** (``transports/``) connect the processes, which are called ranks. A plain ``Network`` simulates all agents
in one process and has no transport. ``DistributedNetwork`` (``distributed.py``) overrides just two methods,
``send_and_receive`` and ``all_gather``, to hand them to one. So the layers above run the same code in both.
"""
