"""Each family as statsmodels has it."""

import statsmodels.api as sm

REFERENCES = {
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.5),
    "gaussian": sm.families.Gaussian(),
    "bernoulli": sm.families.Binomial(),
}
