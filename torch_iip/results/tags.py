"""The tags of the TensorBoard events, and what each means to a reader who has not seen the manual.

TensorBoard sorts its cards by their tags, and opens the first two groups. Those are `ANSWER` and `DETAIL`.
"""

ANSWER, DETAIL, NUMBERS = "answer", "answer in detail", "answer in numbers"
CARD, CHART = f"{ANSWER}/1 model and verdict", f"{ANSWER}/2 path"
# The numbers that are columns of the table of runs.
CHOSEN_ALPHA, TERMS, LOWEST_R2, FINAL_LOSS = "chosen alpha", "number of terms", "lowest R squared", "loss"

_ALONG_THE_PATH = (
    "Each step is one alpha, from the strongest penalty to the weakest, and `path/alpha` gives its value. The last "
    f"step is usually overfitted. The chosen model is under `{ANSWER}`."
)
_ALONG_THE_SEARCH = "Each step is one stage of the search that comes before the path."

_OF_THE_ANSWER = {
    CARD: "The chosen model, and how far to trust it. The Text tab has its errors, its rivals and any warnings.",
    CHART: (
        "Alpha is the strength of the penalty on the coefficients. As it falls, the fit improves and the model grows, "
        "until it fits the noise too. The dashed line marks the choice. Diamonds show the answer, which was fitted "
        "again without the penalty."
    ),
    f"{DETAIL}/fit": "The chosen model against the data. The residuals, which are their differences, should be noise.",
    f"{DETAIL}/solution": "The unknowns m at the chosen alpha, with their errors.",
    f"{DETAIL}/l-curve": "The penalty against the misfit, with a dot for each alpha. The ring marks the choice.",
    f"{DETAIL}/losses": "The loss at each alpha, and that of the chosen model.",
    f"{NUMBERS}/{CHOSEN_ALPHA}": "The strength of the penalty at which the path comes nearest to the answer.",
    f"{NUMBERS}/{TERMS}": "How many terms the chosen model has.",
    f"{NUMBERS}/{LOWEST_R2}": "The share of the worst column's variance that a simulation explains.",
    f"{NUMBERS}/{FINAL_LOSS}": "The chosen model's loss on the validation data, or without those on the training data.",
    f"{NUMBERS}/noise": "The standard deviation of the noise in the data.",
    "figures/coefficients": "Each equation's coefficients against alpha. The crosses are the true values.",
    "figures/solutions": "The data, and the solution at each alpha: blue at the strongest penalty, red at the weakest.",
    "figures/parameters": "The unknowns m at a few alphas, from the strongest penalty to the weakest.",
}
_OF_THE_SEARCH = {
    "search/score": "The information criterion of the best model so far, or -2 log likelihood. Lower is better.",
    "search/slack": "The process noise: how far a solution may stray from its equations, in units of the data's noise.",
    "search/terms": "How many terms the best model has.",
    "search/starts": "How many starting values have been tried.",
    "search/starts at the best": "How many of the starting values led to the best fit. More than one is reassuring.",
}
_OF_THE_PATH = {
    "m": "How the values of the unknowns m are distributed.",
    "path/alpha": "The strength of the penalty.",
    "path/terms": "How many coefficients are not zero.",
    "path/degrees_of_freedom": "How many of the data the fit has used up.",
    "path/residual_correlation": "How many neighbouring residuals count as one. For pure noise it is near 1.",
    "error/m": "The distance of the coefficients from the true ones, as a share of their size.",
    "loss/data": "The misfit to the data that are fitted.",
    "loss/validation": "The loss on the validation data.",
    "loss/constraint": "The cost of the amounts by which the solution misses its equations.",
    "loss/penalty": "The penalty on the coefficients, before it is multiplied by alpha.",
    "loss/total": "What is minimised: the misfit plus alpha times the penalty.",
    "solver/iterations": "How many steps the method took.",
    "solver/epochs": "How many passes the optimiser made through the training data.",
    "solver/failed_epochs": "How many passes were undone, because the loss was not finite or a solver failed.",
    "solver/converged": "It is 1 if the method converged, and 0 if it ran out of steps.",
    "solver/factorisations": "How many matrices were factorised.",
    "solver/residual": "The most by which the solution misses its equations.",
    "solver/newton_residual": "The most by which the solution misses its equations. It should be near zero.",
    "solver/adjoint_residual": "The relative error left in the adjoint equation, which gives the gradient.",
    "solver/adjoint_iterations": "How many steps Landweber's iteration took on the adjoint equation.",
    "solver/eps_too_large": "It is 1 where the penalty's eps is too large to make m sparse.",
}


def explained(tag: str) -> str:
    """As Markdown. It never quotes the tag, which may hold a user's text."""
    if tag in _OF_THE_ANSWER:
        return _OF_THE_ANSWER[tag]
    if tag in _OF_THE_SEARCH:
        return f"{_OF_THE_SEARCH[tag]} {_ALONG_THE_SEARCH}"
    if tag in _OF_THE_PATH:
        return f"{_OF_THE_PATH[tag]} {_ALONG_THE_PATH}"
    if tag.startswith(f"{NUMBERS}/"):
        return "Its value in the chosen model. Each run is a level line."
    if tag.startswith(("coefficients", "constants/", "rates/")):
        return f"Its value under the penalty. {_ALONG_THE_PATH}"
    return ""
