"""The forward selections, each called on one target, and the methods of `min_norm`."""

import poafd

SELECTORS = {
    "solve": poafd.solve,
    "solve_many": lambda X, y, **options: poafd.solve_many(X, y[:, None], **options)[0],
    "solve_joint": lambda X, y, **options: poafd.solve_joint(X, y[:, None], **options),
}


METHODS = ["auto", "two-step", "one-step"]
