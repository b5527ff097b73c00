"""Transports move tensors between the processes of a launch, which are called ranks.

``transport.py`` holds the interface, ``Transport``. A transport implements one method, ``transfer``, and inherits the
rest: all-gather of JSON, refusals that reach every rank, and TLS between each pair of ranks (``tls.py``, with
``certificates.py``). ``waiting.py`` tells the user whom a rank is waiting for.

``peers.py`` holds the transport over torch.distributed, ``Peers``. ``process_group.py`` and ``addresses.py`` connect it
under torchrun.
"""
