"""A made-up cohort with every kind of outcome, and the fits of it that are held against statsmodels."""

import re

import numpy as np
import pandas as pd


def cohort(rows=600, seed=0):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": generator.normal(60, 10, rows).round(1),
            "dose": generator.lognormal(1, 0.5, rows).round(2),
            "sex": generator.choice(["F", "M"], rows),
            "ward": generator.choice(["east", "north", "west"], rows),
            "years": generator.uniform(0.5, 8, rows).round(2),
            "n": generator.integers(1, 9, rows),
        }
    )
    risk = (frame.age - 60) / 20 + 0.6 * (frame.sex == "M") - 0.4 * (frame.ward == "west") + 0.2 * np.log(frame.dose)
    return frame.assign(
        score=(10 * risk + 50 + generator.normal(size=rows) * (2 + frame.dose)).round(2),
        died=(risk + generator.logistic(size=rows) > 1) * 1,
        visits=generator.poisson(frame.years * np.exp(risk - 1)),
        share=generator.binomial(frame.n, 1 / (1 + np.exp(-risk))) / frame.n,
    )


RIGHT_SIDE = "age + I(age**2) + np.log(dose) + sex*ward + age:sex"
FITS = {
    "linear": ("linear", "score", {}),
    "weighted linear": ("linear", "score", {"weights": "years", "offset": "dose"}),
    "robust linear": ("linear", "score", {"weights": "years", "standard_errors": "robust"}),
    "linear on frequencies": ("linear", "score", {"weights": "n", "weights_are": "frequencies"}),
    "logistic": ("logistic", "died", {}),
    "weighted logistic": ("logistic", "died", {"weights": "n", "offset": "log(years)"}),
    "robust logistic": ("logistic", "died", {"weights": "years", "standard_errors": "robust"}),
    "proportions": ("logistic", "share", {"weights": "n"}),
    "poisson": ("poisson", "visits", {"offset": "log(years)"}),
    "weighted poisson": ("poisson", "visits", {"weights": "n", "offset": "log(years)"}),
    "robust on frequencies": (
        "poisson",
        "visits",
        {"weights": "n", "weights_are": "frequencies", "standard_errors": "robust"},
    ),
}


def by_statsmodels(frame, problem, formula, weights=None, offset=None, weights_are=None, standard_errors=None):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    if weights_are == "frequencies":
        frame, weights = frame.loc[frame.index.repeat(frame[weights])].reset_index(), None
    covariance = {"cov_type": "HC0"} if standard_errors else {}
    response, terms = formula.split("~")
    if problem == "linear":
        shifted = f"I({response} - {offset}) ~ {terms}" if offset else formula
        return smf.wls(shifted, frame, weights=frame[weights] if weights else 1.0).fit(**covariance)
    options = {"offset": frame.eval(offset) if offset else None, "var_weights": frame[weights] if weights else None}
    if response.strip() == "share":
        frame = frame.assign(events=frame.share * frame.n, others=(1 - frame.share) * frame.n)
        formula, options = f"events + others ~ {terms}", {}
    family = sm.families.Poisson() if problem == "poisson" else sm.families.Binomial()
    return smf.glm(formula, frame, family=family, **options).fit(tol=1e-13, **covariance)


def our_name(name):
    """Spells a coefficient of statsmodels as dptorch does."""
    parts = [re.sub(r"^C\((\w+).*\)", r"\1", part) for part in name.replace("Intercept", "intercept").split(":")]
    return ":".join(re.sub(r"\[(?:T\.)?(.*)\]", r"=\1", part) for part in parts)


def assert_as_statsmodels(coefficients, statistics, expected):
    estimated = {frozenset(name.split(":")): name for name, own in statistics.items() if own}
    assert len(estimated) == len(expected.params)
    for theirs, (low, high) in expected.conf_int().iterrows():
        name = estimated[frozenset(our_name(theirs).split(":"))]
        ours = [coefficients[name], *(statistics[name][key] for key in ("std_error", "ci_low", "ci_high", "p_value"))]
        wanted = [expected.params[theirs], expected.bse[theirs], low, high, expected.pvalues[theirs]]
        np.testing.assert_allclose(ours, wanted, rtol=1e-6, atol=1e-9, err_msg=name)
