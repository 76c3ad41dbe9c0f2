"""The detector's settings."""

from dataclasses import dataclass
from typing import Literal

from detector.errors import DataError

MOST_SENSITIVITY = 4
MOST_BINS, LONGEST_DELTA = 100, 1_000

_RANGES: dict[str, tuple[float, float]] = {
    "n_q": (2, MOST_BINS),
    "delta": (1, LONGEST_DELTA),
    "window": (1, 100_000),
    "step": (1, 1_000_000),
    "n_w": (1, 10_000),
    "on_delay": (1, 100_000),
    "off_delay": (1, 100_000),
    "eta": (1e-6, 1),
    "zeta": (1e-6, 1),
    "epsilon": (0, 1e6),
    "percentile": (0, 49),
    "sensitivity": (0.25, MOST_SENSITIVITY),
}
_COUNTS = ("n_q", "delta", "window", "step", "n_w", "on_delay", "off_delay")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to fit and score. What is left as None is chosen from the training data.

    Attributes:
        sensitivity: Multiplies the score. At 2, half the deviation raises an alarm.
        n_q: Bins of each sensor's quantizer.
        delta: Rows that a transition spans.
        window: Transitions that a residual is averaged over.
        step: Rows between two published residuals. Every row is scored whatever its value.
        on_delay: Rows above the threshold before a warning is raised.
        off_delay: Rows well below the threshold before an alarm is cleared.
        eta: Configurations at least this correlated count as the same.
        epsilon: Added to a bound's width when a distance is divided by it.
        zeta: Configurations at least this correlated with a fault's are forgotten.
        n_w: K-means cap on the configurations kept for a transition.
        percentile: Bounds run from this percentile to 100 minus it. 0 is minimum to maximum.
        correlation: The absolute cosine, or Pearson's coefficient.
        published: Use the method exactly as published. See `Settings.paper`.
    """

    sensitivity: float = 1.0
    n_q: int | None = None
    delta: int | None = None
    window: int | None = None
    step: int | None = None
    on_delay: int | None = None
    off_delay: int | None = None
    eta: float = 0.95
    epsilon: float = 1.0
    zeta: float = 0.95
    n_w: int | None = None
    percentile: float = 0.0
    correlation: Literal["cosine", "pearson"] = "cosine"
    published: bool = False

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is None and name in _COUNTS:
                continue
            if name in _COUNTS and not hasattr(value, "__index__"):
                raise DataError(f"{name} must be a whole number, not {value!r}")
            if not low <= value <= high:
                raise DataError(f"{name} must be between {low:g} and {high:,.0f}, not {value}")
        if self.correlation not in ("cosine", "pearson"):
            raise DataError(f"correlation must be cosine or pearson, not {self.correlation!r}")

    @classmethod
    def paper(
        cls,
        n_q: int = 20,
        delta: int = 20,
        eta: float = 0.95,
        epsilon: float = 1.0,
        window: int = 100,
        step: int = 1,
        *,
        zeta: float = 0.95,
        n_w: int | None = None,
        percentile: float = 0.0,
        correlation: Literal["cosine", "pearson"] = "cosine",
    ) -> "Settings":
        """The method of Alamir and Dion (arXiv 2405.08349), with its unguarded learning steps."""
        return cls(
            n_q=n_q,
            delta=delta,
            eta=eta,
            epsilon=epsilon,
            window=window,
            step=step,
            zeta=zeta,
            n_w=n_w,
            percentile=percentile,
            correlation=correlation,
            published=True,
        )


@dataclass(frozen=True, kw_only=True)
class Chosen(Settings):
    """Settings with nothing left to choose, as a fitted model holds them."""

    n_q: int
    delta: int
    window: int
    step: int
    on_delay: int
    off_delay: int

    @property
    def stride(self) -> int:
        """Rows in each block mean that the law reads."""
        return max(1, self.delta // 3)

    @property
    def warm_up(self) -> int:
        """Rows of a run that come before its first score."""
        return 2 * self.delta - 2 + self.window
