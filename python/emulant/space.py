"""Kinds of input. A fitted model's `inputs_` maps the name of each input to one."""

from dataclasses import dataclass

__all__ = ["Real"]


@dataclass(frozen=True)
class Real:
    """An input that takes any value from `low` to `high`.

    Parameters
    ----------
    low, high : float
    log : bool, default False
        Whether its natural scale is logarithmic. Then `low` must be positive.

    Examples
    --------
    >>> Real(1e-6, 1.0, log=True)
    Real(low=1e-06, high=1.0, log=True)
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        if not -1e150 <= self.low <= self.high <= 1e150:
            raise ValueError(f"low and high must be finite, with low before high; got ({self.low}, {self.high})")
        if self.log and self.low <= 0:
            raise ValueError(f"low must be positive on a log scale; got {self.low}")
