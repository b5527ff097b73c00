"""Whether an estimator is being fitted after other steps, which may have been fitted on the same records."""

import inspect

from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline


def follows_other_steps() -> bool:
    """Return whether this call comes from a ``Pipeline`` of several steps, or follows a transformer of the targets.

    scikit-learn tells an estimator nothing of that, so the callers are looked up.
    """
    frame = inspect.currentframe()
    while frame is not None:
        is_in_a_library = frame.f_globals.get("__name__", "").startswith(("sklearn.", "imblearn."))
        caller = frame.f_locals.get("self") if is_in_a_library else None
        if isinstance(caller, Pipeline) and len(caller.steps) > 1:
            return True
        if isinstance(caller, TransformedTargetRegressor) and caller.transformer is not None:
            return True
        frame = frame.f_back
    return False
