"""This package makes an objective of any torch module and loss.

``objective`` is its entry point. A run without a budget takes ``batch_gradients``. A private run takes
``per_sample_gradients``, which uses ``ghost`` clipping wherever that agrees with a plain loop over the records.
"""
