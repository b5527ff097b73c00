"""Private decentralized and federated optimization in PyTorch.

``__init__.pyi`` lists the public API. Each name is imported on first use, so the command line starts quickly.
"""

import lazy_loader

from dptorch._compat import moved

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"

moved.install()
