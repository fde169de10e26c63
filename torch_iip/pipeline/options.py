"""The tuning constants of sparse training."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrainingOptions:
    """Those that a user may want to change are instead the fields of `MinibatchDescent`."""

    # Adam's rate when the user gives no optimiser. Coefficients near 1 then take about a hundred steps.
    learning_rate: float = 1e-2
    # An epoch goes through the batches as often as it takes to make this many steps. Momentum makes the loss swing
    # over about ten, and a shorter epoch would take a swing for the end of all progress.
    least_steps: int = 20
    # An epoch makes progress if it lowers the objective by this share of the `tolerance` by which terms are judged.
    progress_share: float = 0.1
    # From the second epoch in a row that makes none, each lowers the learning rates by this factor.
    rate_factor: float = 0.4

    # The first alpha is this share of the one that holds all coefficients at zero.
    first_alpha_share: float = 0.5
    # Selection removes surplus terms, so the path can be coarse.
    alphas_per_decade: int = 2
    most_decades: int = 6
    # The path ends when this many alphas in a row have together gained less than a term must.
    idle_alphas: int = 3
    # A penalty's slope beside zero is taken this far from it, which is ten times the rounding of `SmoothedL1`.
    beside_zero: float = 1e-3

    # Without noise the loss nears zero, and any share of it is rounding. So a term must also make this share of the
    # gain that all the terms make together.
    least_share_of_gain: float = 1e-4
    # Removing terms is a close call if it has cost this share of what it may.
    close_call: float = 0.5
    # Terms are tried from the least salient up. Once this many in a row have proved needed, the rest are kept.
    most_needed_in_a_row: int = 5

    # A checkpoint belongs to a run if its first loss can be repeated this closely, which allows for other hardware.
    same_loss: float = 1e-4


TRAINING = TrainingOptions()
