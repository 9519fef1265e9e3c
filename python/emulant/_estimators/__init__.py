"""The scikit-learn estimators, and opening their files."""

import os

from .. import _native
from .._progress import Control
from .auto import AutoEmulator
from .base import METHODS, Estimator, restored
from .composite import CompositeGP
from .local import LocalGP, LocallyInducedGP
from .stationary import ExactGP, ScaledVecchia

__all__ = [
    "METHODS",
    "AutoEmulator",
    "CompositeGP",
    "Estimator",
    "ExactGP",
    "LocalGP",
    "LocallyInducedGP",
    "ScaledVecchia",
    "load",
]


def load(path: str | os.PathLike[str]) -> Estimator:
    """Open a model saved from Python, Rust or the command line. Loading runs no code from the file.

    A truncated, altered or newer file raises a ValueError that says which. `n_threads` and `verbose` belong to a
    machine and not to a model, so they come back as their defaults.
    """
    with Control(None) as control:
        return restored(_native.Model.load(os.fspath(path), control))
